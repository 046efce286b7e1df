"""A task board: workers claim the most urgent open task, each task once, and a lead is woken only by failures."""

from functools import partial
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from entityrt import Changed, ChildFinished, Collection, Context, Db, Fatal, Message, OnChange, Schema
from entityrt.agents import ModelFailed, ask

from .app import registry

WORKERS = 3


class NewTask(BaseModel):
    title: str
    urgency: int = 0


class Backlog(BaseModel):
    """The message. Plain text will do too, with a task on each line. Each `!` in a line adds to its urgency."""

    tasks: list[NewTask] = Field(min_length=1)


class Task(NewTask):
    key: int
    run: str
    """The run of the board that posted it."""
    status: Literal["open", "claimed", "done", "failed"] = "open"
    worker: str | None = None
    result: str | None = None


class TaskBoard(Schema):
    tasks = Collection(Task, indexes=[("status", "urgency"), "run"])


class Seat(BaseModel):
    """The args of the lead and of each worker."""

    board: Db[TaskBoard]


class Incidents(Schema):
    incidents = Collection()


@registry.define("task-board")
async def task_board(ctx: Context) -> dict[str, object] | None:
    board = await ctx.mkdb(f"tasks-{ctx.entity_url}", TaskBoard, exist_ok=True)
    match ctx.wake:
        case Message(payload):
            backlog = backlog_in(payload)
            if not len(board.tasks):
                lead = await ctx.spawn("task-lead", "lead", {"board": board}, initial_message="watch")
                await lead.response()  # It must be watching before a task can fail.
            for task in backlog.tasks:
                board.tasks.insert(Task(key=len(board.tasks) + 1, run=ctx.run_id, **task.model_dump()))
            for number in range(1, WORKERS + 1):
                worker = await ctx.spawn("task-worker", str(number), {"board": board}, wake="run_finished")
                worker.send("work")
        case ChildFinished() if not ctx.pending:
            unfinished = board.tasks.find({"run": ctx.run_id, "status__ne": "done"})
            done = board.tasks.count({"run": ctx.run_id, "status": "done"})
            return {"done": done, "failed": [task.title for task in unfinished]}
    return None


def backlog_in(payload: object) -> Backlog:
    if isinstance(payload, str):
        lines = [line.strip() for line in payload.splitlines() if line.strip()]
        payload = {"tasks": [{"title": line, "urgency": line.count("!")} for line in lines]}
    try:
        return Backlog.model_validate(payload)
    except ValidationError:
        raise Fatal('Send a task on each line, or {"tasks": [{"title": "...", "urgency": 1}]}.') from None


def claim(board: TaskBoard, worker: str) -> Task | None:
    """Take the most urgent open task. Inside `atomic`, no other worker can take the same one."""
    for task in board.tasks.find({"status": "open"}, order_by="-urgency", limit=1):
        board.tasks.update(task.key, status="claimed", worker=worker)
        return task
    return None


@registry.define("task-worker", args=Seat)
async def task_worker(ctx: Context[Schema, Seat]) -> None:
    if not isinstance(ctx.wake, Message):
        return
    board = await ctx.observe(ctx.args.board)
    while task := await ctx.atomic(partial(claim, board, ctx.entity_url)):
        try:
            result = await ask(ctx, task.title, instructions="Do this task, and report in one sentence.")
        except ModelFailed as error:
            board.tasks.update(task.key, status="failed", result=str(error))
        else:
            board.tasks.update(task.key, status="done", result=result)


@registry.define("task-lead", state=Incidents, args=Seat)
async def task_lead(ctx: Context[Incidents, Seat]) -> None:
    board = await ctx.observe(ctx.args.board, wake=OnChange(where={"status": "failed"}))
    if isinstance(ctx.wake, Changed):
        for change in ctx.wake.changes:
            # A change also counts if the task was failed before it, as when someone reopens the task.
            if (task := board.tasks.get(change.key)) and task.status == "failed":
                ctx.state.incidents.upsert({"key": task.key, "task": task.title, "error": task.result})
