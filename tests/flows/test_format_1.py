"""Sessions that format 1 stored, finished or parked, under today's code."""

import shutil
from pathlib import Path

import pytest

from entityrt import Runtime
from entityrt.testing import ScriptedModel
from tests.flows.format_1 import flow, registry
from tests.flows.running import heads


@pytest.fixture
async def runtime(tmp_path):
    path = shutil.copy(Path(__file__).with_name("format-1.db"), tmp_path)
    async with Runtime(registry, path, model=ScriptedModel("Done.")) as runtime:
        yield runtime


async def test_a_finished_session_replays_and_keeps_its_resources(runtime):
    report = await runtime.replay("/desk/done")
    assert report.matches, str(report)
    assert await flow.session(runtime, "done").run("note", "new") == "old new"


@pytest.mark.parametrize(("id", "output"), [("note", "waits"), ("say", "Done."), ("divide", "ZeroDivisionError")])
async def test_a_parked_request_goes_on(runtime, id, output):
    session = flow.session(runtime, id)
    (request,) = (await session.snapshot()).open_requests
    await runtime.answer(session.url, "go", "late")
    assert await (await session.request(request)).result() == output
    report = await runtime.replay(session.url)
    assert report.matches, str(report)


async def test_its_users_and_orgs_can_be_erased(runtime):
    assert [name for name in await flow.erase_org(runtime, "acme") if name.startswith("/")] == ["/desk/done"]
    await flow.erase_user(runtime, "ada")
    assert set(await heads(runtime)) == {"entityrt:types"}
