"""For generated handlers and edits to them, the replay of an unfinished wake matches exactly when the wake resumes."""

import asyncio
from copy import deepcopy
from random import Random

import pytest

from entityrt import Registry, Retry, RunFailed, Runtime, StepFailed
from entityrt.entities.wake import ordering
from tests.parts import Tally

LEAVES = ("step", "step", "write", "send", "wait", "caught", "flaky", "atomic", "commit")


def generate(random, depth=0):
    """A program is a list of operations. Each has a kind, a name, an argument, and the programs inside it."""
    return [operation(random, depth) for _ in range(random.randint(1, 4 - depth))]


def operation(random, depth):
    kind = random.choice(LEAVES + ("nested", "branches", "patch") * (depth < 2))
    inner = [generate(random, depth + 1) for _ in range({"nested": 1, "branches": 2, "patch": 2}.get(kind, 0))]
    return [kind, random.choice("abc"), random.randrange(1000), inner]


def programs_in(program):
    return [program, *(found for *_, inner in program for each in inner for found in programs_in(each))]


def edit(random, program):
    program = deepcopy(program)
    part = random.choice(programs_in(program))
    at = random.randrange(len(part))
    match random.choice(["insert", "insert", "patch", "delete", "rename", "argument", "swap", "unwrap", "raise"]):
        case "insert":
            part.insert(at, operation(random, 1))
        case "patch":
            part[at] = ["patch", "new", 0, [generate(random, 2), [part[at]]]]
        case "delete":
            del part[at]
        case "rename":
            part[at][1] = "z"
        case "argument":
            part[at][2] += 1
        case "swap":
            part.insert(0, part.pop(at))
        case "unwrap" if part[at][3]:
            part[at : at + 1] = part[at][3][0]
        case "raise":
            program.insert(0, ["raise", "", 0, []])
    return program


def application(programs, has_failed):
    registry = Registry()

    async def body(kind, key):
        if kind == "caught" or (kind == "flaky" and key not in has_failed):
            has_failed.add(key)
            raise OSError("down")

    async def perform(ctx, kind, name, argument, inner):
        match kind:
            case "step" | "flaky":
                await ctx.step(name, body, kind, f"{ctx.entity_url} {argument}")
            case "caught":
                try:
                    await ctx.step(f"caught {name}", body, kind, argument)
                except StepFailed:
                    ctx.state.notes.upsert({"key": f"failed {argument}"})
            case "write":
                ctx.state.notes.upsert({"key": f"{name} {argument}"})
            case "atomic":
                await ctx.atomic(lambda: ctx.state.notes.upsert({"key": f"atomic {argument}"}) and None)
            case "commit":
                await ctx.commit()
            case "send":
                ctx.send(f"/sink/{name}", argument)
            case "wait":
                await ctx.question(f"{name} {argument}")
            case "nested":
                await ctx.step(f"nested {name}", lambda: run(ctx, inner[0]))
            case "branches":
                async with asyncio.TaskGroup() as tasks:
                    for each in inner:
                        tasks.create_task(run(ctx, each))
            case "patch":
                await run(ctx, inner[0] if ctx.patched(name) else inner[1])
            case "raise":
                raise KeyError("a bug")

    async def run(ctx, program):
        for each in program:
            await perform(ctx, *each)

    @registry.define("case", state=Tally, retry=Retry(attempts=12, backoff=0))
    async def case(ctx):
        await run(ctx, programs[ctx.entity_url])

    @registry.define("sink")
    async def sink(ctx):
        pass

    return registry


async def answer_all(runtime):
    await runtime.idle()
    while questions := await runtime.questions():
        await asyncio.gather(*(runtime.answer(each.url, each.id, True) for each in questions), return_exceptions=True)
        await runtime.idle()


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
async def test_the_replay_matches_exactly_when_the_wake_resumes(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(ordering, "RECOVERY_PATIENCE", 0.05)
    random, has_failed, store = Random(seed), set(), tmp_path / "test.db"
    old = {f"/case/{n}": [*generate(random), ["wait", "last", 0, []]] for n in range(60 if seed else 20)}
    new = {url: edit(random, program) for url, program in old.items()}
    async with Runtime(application(old, has_failed), store) as runtime:
        runs = {url: await runtime.send(url) for url in old}
        for _ in range(2):  # Some wakes get further than their first wait.
            await runtime.idle()
            for question in await runtime.questions():
                if not question.prompt.startswith("last") and random.random() < 0.5:
                    await runtime.answer(question.url, question.id, True)
        await runtime.idle()

    async with Runtime(application(new, has_failed), store, work=False) as runtime:
        reports = await asyncio.gather(*(runtime.replay(url, inputs=False) for url in old))
        refused = {problem.stream for problem in (await runtime.check(code=True)).problems}
    assert refused == {url for url, report in zip(old, reports, strict=True) if not report.matches}
    assert 0 < len(refused) < len(old)

    async with Runtime(application(new, has_failed), store) as runtime:
        await answer_all(runtime)
        for url, report in zip(old, reports, strict=True):
            try:
                outcome = await runtime.response(url, runs[url], timeout=30)
            except RunFailed as failed:
                outcome = failed.error
            assert report.matches == (outcome is None), f"{old[url]}\n{new[url]}\n{report}\n{outcome}"
