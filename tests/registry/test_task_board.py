import pytest

from entityrt import RunFailed, db
from entityrt.agents import ScriptedModel
from registry.task_board import TaskBoard
from tests.registry.starter import failing_on, starter

BOARD, LEAD = db("tasks-/task-board/a", TaskBoard), "/task-board/a/task-lead/lead"


async def test_each_task_is_claimed_once_and_the_most_urgent_first():
    tasks = [{"title": f"task {number}", "urgency": number * 5 % 7} for number in range(7)]
    async with starter(model := ScriptedModel("Done.")) as runtime:
        assert await runtime.call("/task-board/a", {"tasks": tasks}) == {"done": 7, "failed": []}
        rows = [item.event.value async for item in runtime.history.events(BOARD, types=["tasks"])]
        assert (await runtime.replay("/task-board/a", tree=True)).matches
    claims = [row for row in rows if row["status"] == "claimed"]
    assert [row["urgency"] for row in claims] == [6, 5, 4, 3, 2, 1, 0]
    assert len({row["worker"] for row in claims}) == 3
    assert len(model.requests) == 7


async def test_the_lead_is_woken_only_by_a_failure():
    async with starter(failing_on("Mend")) as runtime:
        assert await runtime.call("/task-board/a", "Sweep\nDust!") == {"done": 2, "failed": []}
        assert await runtime.call("/task-board/a", "Mend the roof!!\nCook") == {
            "done": 1,
            "failed": ["Mend the roof!!"],
        }
        await runtime.idle()
        assert [wake.trigger.kind async for wake in runtime.history.wakes(LEAD)] == ["message", "changed"]
        (incident,) = (await runtime.read(LEAD)).incidents
    assert incident["task"] == "Mend the roof!!"
    assert "refused" in incident["error"]


async def test_a_message_with_no_task_is_refused_and_the_board_still_works():
    async with starter(failing_on("Mend")) as runtime:
        with pytest.raises(RunFailed, match="a task on each line"):
            await runtime.call("/task-board/a", " ")
        await runtime.call("/task-board/a", "Mend")
        await runtime.idle()
        assert len((await runtime.read(LEAD)).incidents) == 1
