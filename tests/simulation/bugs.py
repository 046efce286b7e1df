"""Proof that the simulation can fail: `python -m tests.simulation.bugs` plants bugs, one at a time, and hunts each.

Words on the command line choose the bugs whose names have them all.
"""

import sys
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

from msgspec.structs import replace

from entityrt import Context, EntityRTError
from entityrt.agents import approvals
from entityrt.engine import entity_writer
from entityrt.engine.callers import Callers
from entityrt.engine.work_index import WorkIndex
from entityrt.entities.model import runs
from entityrt.entities.model.records import InboxItem, OpenQuestion
from entityrt.entities.wake import waits
from entityrt.entities.wake.ordering import CallOrder
from entityrt.entities.wake.wake import Wake
from entityrt.log import commits
from entityrt.state import snapshots, transactions
from tests.simulation.loop import fix_hash_order
from tests.simulation.outside import MARK
from tests.simulation.world import simulate

MAX_SEEDS = 500


class Bug(NamedTuple):
    name: str
    owner: object
    attribute: str
    broken: object
    """Stands in for the attribute, and is given the sound one first."""
    faults: list[str]
    """Those that bring it out. Leaving out the others only shortens the hunt."""
    features: list[str] | None = None
    """Likewise, the operations and other features that bring it out."""

    def planted(self):
        sound = getattr(self.owner, self.attribute)
        return patch.object(self.owner, self.attribute, lambda *args, **named: self.broken(sound, *args, **named))


async def acknowledge_early(send, callers, *message):
    async def send_later():
        with suppress(EntityRTError):
            await send(callers, *message)

    callers._services.start(send_later)
    return 1


def lose_the_report(end, records, view, url, *args, **named):
    end(records, view, url, *args, **named)
    records.pop(url.rsplit("/", 2)[0], None)


def overlook_the_result(proceed, order, call):
    if "@" not in call.step:
        order._wake.journal.results.pop(call.step, None)
    proceed(order, call)


def take_the_newest(_, index, view):
    return next((key for key, _ in reversed(list(view.rows(InboxItem.TYPE)))), None)


def without_marks(pack, view):
    return pack(replace(view, collections={type: rows for type, rows in view.collections.items() if type != MARK}))


def share_ids(init, wake, *args):
    init(wake, *args)
    wake.seed = wake.id


def share_a_question_id(question_id, url, seed, step):
    return question_id(url, seed, "")


def name_by_call_id(_, kind, call):
    return f"{kind}:{call.tool_name}:{call.tool_call_id}"


def leave_questions(remove, *args):
    return [record for record in remove(*args) if record.type != OpenQuestion.TYPE]


async def take_out_of_turn(_, scope, call, began_at, arrival, deadline):
    return (arrival.offset, 0.0) if arrival else (began_at, deadline)


BUGS = [
    Bug("acknowledge before the commit", Callers, "send", acknowledge_early, []),
    Bug("drop the fence", commits, "_refuse", lambda sound, c, *args: sound(replace(c, lease=None), *args), ["stall"]),
    Bug("skip the conflict check", transactions, "_redo", lambda _, write, current: write.data, []),
    Bug("lose a child's completion", runs, "_end_run", lose_the_report, []),
    Bug("repeat a step", CallOrder, "_proceed", overlook_the_result, ["crash at a commit"]),
    Bug("ignore idempotency keys", Callers, "run_id", lambda sound, *args: sound(*args[:2], None), ["crash"]),
    Bug("take messages out of order", WorkIndex, "next_item", take_the_newest, []),
    Bug("leave rows out of a snapshot", snapshots, "pack", without_marks, ["restart"]),
    Bug("read the wall clock", Context, "now", lambda _, ctx: datetime.now(UTC), []),
    Bug("draw ids from the wake's id alone", Wake, "__init__", share_ids, [], ["shop"]),
    Bug("give an answer to another question", waits, "question_id", share_a_question_id, [], ["question"]),
    Bug("name an approval by its call id", approvals, "_question_name", name_by_call_id, [], ["agent"]),
    Bug("let a loser take its message", waits, "_take_turn", take_out_of_turn, [], ["race", "parallel"]),
    Bug("close a question over its answer", entity_writer, "yield_to_answers", lambda *_: None, ["lag"], ["question"]),
    Bug("leave a question open", runs, "_remove_item", leave_questions, [], ["question", "parallel", "doom"]),
]


def hunt(bug):
    """The first seed that breaks a promise with the bug and none without it, and what it says."""
    run = partial(simulate, faults=bug.faults, features=bug.features)
    for seed in range(MAX_SEEDS):
        with bug.planted():
            violations = run(seed).violations
        if violations and not run(seed).violations:
            return f"caught by seed {seed}: {violations[0].splitlines()[0][:100]}"
    return None


def main():
    missed = 0
    for bug in (bug for bug in BUGS if all(word in bug.name for word in sys.argv[1:])):
        print(f"{bug.name}: {(catch := hunt(bug)) or 'MISSED'}", flush=True)
        missed += catch is None
    return missed


if __name__ == "__main__":
    fix_hash_order()
    sys.exit(main())
