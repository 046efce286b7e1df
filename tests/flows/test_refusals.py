"""The check before a deploy lists the flow state and resources that today's models refuse."""

import pytest
from pydantic import BaseModel, create_model

from entityrt import Registry, Runtime
from entityrt.flows import Flow, Scope, define_resource, handler, sequencer
from entityrt.log.store import all_streams


class Old(BaseModel):
    plan: str = "free"


PLACES = ["session", "user", "org", "request", "block", "session resource", "user resource"]


def application(changed=None, model=Old, *, isolated=False, **versioning):
    """A flow that writes every kind of state and then waits. Only the `changed` kind has `model`."""

    def options(place):
        return {"state": model, **versioning} if place == changed else {"state": Old}

    resources = {f"{level}_resources": {"a:b": define_resource(**options(f"{level} resource"))} for level in PLACES[:2]}

    @handler(**resources)
    async def write(_, ctx):
        notes = [scope.resources["a:b"] for scope in (ctx.session, ctx.user)]
        for state in (ctx.session, ctx.user, ctx.org, ctx.request, ctx.sequencer, *notes):
            await state.patch_state(plan="pro")
        await ctx.entity.wait_for("go")

    scopes = {level: Scope(**options(level), isolated=isolated and level == "user") for level in PLACES[:4]}
    registry = Registry()
    registry.add(flow := Flow("shop", {"go": sequencer("steps", **options("block")).step(write)}, **scopes))
    return registry, flow


async def stored_views(**options):
    registry, flow = application(**options)
    async with Runtime(registry, ":memory:") as runtime:
        await flow.session(runtime, "s", user_id="a:nn", org_id="acme").start("go")
        await runtime.idle()
        names = [info.name for prefix in ("/", "db:") async for info in all_streams(runtime.node.store, prefix)]
        return await runtime.node.views(names)


def refusals(registry, views):
    (check,) = registry.extensions["row_checks"]
    return [str(error) for stream, view in views.items() for _, _, error in check(stream, view)]


@pytest.mark.parametrize("isolated", [False, True])
async def test_each_kind_of_state_is_listed_once_when_its_model_refuses_it(isolated):
    views = await stored_views(isolated=isolated)
    assert refusals(application(isolated=isolated)[0], views) == []
    for place in PLACES:
        for fields in ({"plan": (int, 0)}, {"tier": (str, ...)}):
            (error,) = refusals(application(place, create_model("New", **fields), isolated=isolated)[0], views)
            assert f"does not fit New: {next(iter(fields))}:" in error


async def test_state_is_upgraded_before_it_is_checked():
    views, new = await stored_views(), create_model("New", plan=(int, 0))
    for place in ("session", "user resource"):
        assert refusals(application(place, new, version=2, upgrade=lambda *_: {"plan": 1})[0], views) == []
        (error,) = refusals(application(place, new, version=2, upgrade=lambda state, _: state["tier"])[0], views)
        assert "from version 1 to version 2: KeyError" in error
