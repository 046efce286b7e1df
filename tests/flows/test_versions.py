"""State outlives its model: through aliases, and through versions with an upgrade."""

import pytest
from pydantic import AliasChoices, AliasPath, BaseModel, Field

from entityrt import InvalidDefinition, RunFailed
from entityrt.flows import ClientDataFailed, CrossFlowSchemaConflictError, Flow, Scope, define_resource, sequencer
from tests.flows.running import registry_of, running


class Old(BaseModel):
    count: int = 0
    tags: list[str] = []
    prices: dict[str, int] = {}


class New(BaseModel):
    count: str = "none"
    labels: list[str] = []


def upgrade(state, version):
    if version == 1:
        return {"count": state["count"], "labels": state["tags"]}
    return {**state, "count": f"{state['count']} times"}


OLD = {"count": 2, "tags": ["a"], "prices": {"tea": 3}}
PLACES = ["session", "user", "org", "resource"]


def flow_with(place, model, **versioning):
    async def do(operation: list, ctx):
        handle = ctx.user.resources.notes if place == "resource" else getattr(ctx, place)
        if operation:
            await getattr(handle, operation[0])(operation[1])
        return handle.state

    if place == "resource":
        notes = define_resource(model, client=True, **versioning)
        return Flow("app", {"do": do}, user=Scope(resources={"notes": notes}))
    return Flow("app", {"do": do}, **{place: Scope(model, expose=list(model.model_fields), **versioning)})


@pytest.fixture
def deploy(tmp_path):
    """Run one operation under a flow, and return the state, which clients must see in the same way."""

    async def deploy(flow, *operation):
        async with running(flow, store=tmp_path / "app.db") as runtime:
            session = flow.session(runtime, "s", user_id="ada", org_id="acme")
            state = await session.run("do", list(operation))
            snapshot = await session.snapshot()
            shown = snapshot.resources.get("user", {}).get("notes", {}).get("state")
            assert state in [shown, *snapshot.client_data.values()]
            return state

    return deploy


@pytest.mark.parametrize("place", PLACES)
async def test_state_is_upgraded_as_it_is_read_and_stored_so_when_it_is_written(deploy, place):
    old, new = flow_with(place, Old), flow_with(place, New, version=3, upgrade=upgrade)
    await deploy(old, "set_state", OLD)
    assert await deploy(new) == {"count": "2 times", "labels": ["a"]}
    assert await deploy(old) == OLD

    assert await deploy(new, "push_state", {"labels": "b"}) == {"count": "2 times", "labels": ["a", "b"]}
    assert await deploy(flow_with(place, New, version=3)) == {"count": "2 times", "labels": ["a", "b"]}
    for operation in ([], ["patch_state", {"count": 5}]):
        with pytest.raises(RunFailed, match=r"InvalidRow: The .* has version 3, and this code knows only version 1"):
            await deploy(old, *operation)


async def test_a_field_that_an_upgrade_leaves_out_is_removed_with_its_parts(deploy, tmp_path):
    await deploy(flow_with("session", Old), "set_state", OLD)
    await deploy(new := flow_with("session", New, version=3, upgrade=upgrade), "patch_state", {"count": "2 times"})
    async with running(new, store=tmp_path / "app.db") as runtime:
        rows = await runtime.read("/app/s")
    assert {row["key"] for row in [*rows.fields, *rows.entries]} == {"@version", "count", "labels", "labels[0]"}


async def test_new_state_is_not_upgraded(deploy):
    flow = flow_with("session", New, version=2, upgrade=lambda state, version: 1 / 0)
    await deploy(flow, "patch_state", {"count": "one"})
    assert await deploy(flow) == {"count": "one", "labels": []}


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (lambda state, version: state["nope"], "session state could not be upgraded from version 1 to version 2"),
        (lambda state, version: state, "as `upgrade` returned it, does not fit New: count"),
        (lambda state, version: {"labels[0]": "x"}, "cannot name a field"),
        (None, "no `upgrade` function"),
    ],
)
async def test_a_faulty_upgrade_changes_nothing(deploy, broken, message):
    await deploy(old := flow_with("session", Old), "set_state", OLD)
    with pytest.raises(RunFailed, match=message):
        await deploy(flow_with("session", New, version=2, upgrade=broken), "push_state", {"labels": "b"})
    assert await deploy(old) == OLD


async def test_a_client_is_not_shown_state_of_a_newer_version(deploy, tmp_path):
    await deploy(flow_with("session", Old, version=2), "set_state", OLD)
    async with running(old := flow_with("session", Old), store=tmp_path / "app.db") as runtime:
        with pytest.raises(ClientDataFailed):
            await old.session(runtime, "s").snapshot()


async def test_a_parked_request_goes_on_with_its_request_and_sequencer_state_upgraded(tmp_path):
    def flow_of(model, **versioning):
        async def write(input, ctx):
            for handle in (ctx.request, ctx.sequencer):
                await handle.set_state(OLD)

        async def resume(input, ctx):
            await ctx.wait_for("go")
            await ctx.sequencer.push_state(labels="b")
            return [ctx.request.state.labels, ctx.sequencer.state.labels]

        action = sequencer("request", state=model, **versioning).step(write).step(resume)
        return Flow("app", {"go": action}, request=Scope(model, **versioning))

    async with running(flow := flow_of(Old), store=tmp_path / "app.db") as runtime:
        id = (await flow.session(runtime, "s").start("go")).id
        await runtime.idle()
    async with running(flow_of(New, version=3, upgrade=upgrade), store=tmp_path / "app.db") as runtime:
        await runtime.answer("/app/s", "go")
        assert await runtime.response("/app/s", id) == [["a"], ["a", "b"]]


def test_flows_that_share_state_need_the_same_version():
    def flow(kind, **versioning):
        return Flow(kind, {"do": str}, user=Scope(New, **versioning))

    registry_of(flow("a", version=2, upgrade=upgrade), flow("b", version=2, upgrade=upgrade), flow("c", isolated=True))
    with pytest.raises(CrossFlowSchemaConflictError, match="version 1 in flow 'b', and version 2 in flow 'a'"):
        registry_of(flow("a", version=2, upgrade=upgrade), flow("b"))
    with pytest.raises(InvalidDefinition, match="`version` must be"):
        define_resource(version=0)


class Renamed(BaseModel):
    total: int = Field(0, validation_alias="count")
    labels: list[str] = Field([], validation_alias=AliasChoices("labels", "marks", "tags"))
    tea: int = Field(0, validation_alias=AliasPath("prices", "tea"))


@pytest.mark.parametrize("place", PLACES)
async def test_a_renamed_field_is_read_by_its_alias_until_it_is_written(deploy, place):
    await deploy(flow_with(place, Old), "set_state", OLD)
    renamed = flow_with(place, Renamed)
    assert await deploy(renamed, "inc_state", {"total": 1}) == {"total": 3, "labels": ["a"], "tea": 3}
    assert await deploy(renamed, "push_state", {"labels": "b"}) == {"total": 3, "labels": ["a", "b"], "tea": 3}
    assert await deploy(renamed, "set_state", {}) == {"total": 0, "labels": [], "tea": 0}
