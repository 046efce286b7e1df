"""Random workloads. A message is a small program, and every operation in it has an id of its own.

An operation that writes leaves one mark under its id, so the log alone shows what took effect how often.
"""

import itertools
from typing import NamedTuple

ACTORS = ("/actor/a", "/actor/b", "/actor/c")
DBS = ("left", "right")
ROWS = ("x", "y")

WEIGHTS = {
    "mark": 3,
    "tally": 2,
    "bump": 5,
    "transfer": 2,
    "audit": 2,
    "found": 1,
    "send": 3,
    "timer": 1,
    "schedule": 1,
    "child": 3,
    "ask": 2,
    "errand": 1,
    "step": 5,
    "caught": 1,
    "parallel": 3,
    "commit": 1,
    "wait": 1,
    "emit": 1,
    "sleep": 2,
    "doom": 0.5,
    "nap": 1,
    "question": 1.5,
    "receive": 1.5,
    "race": 3,
    "call": 3,
    "recall": 1,
    "stagger": 1,
    "hang": 1,
    "give_up": 1,
    "agent": 4,
    "patch": 3,
    "outage": 2,
}
SHARE_OF_SEEDS = dict.fromkeys(WEIGHTS, 0.5) | {"agent": 0.01, "outage": 0.3, "patch": 0.3, "rollout": 0.3}
SHARE_OF_SEEDS |= {"operator": 0.2, "shop": 0.06, "chat": 0.05}
"""The features that a seed may have: operations, and other kinds of work. Those that cost much are rare."""
_NESTING = {
    "send",
    "timer",
    "schedule",
    "child",
    "ask",
    "errand",
    "step",
    "parallel",
    "call",
    "stagger",
    "hang",
    "recall",
}
_ENTRANTS = ("nap", "question", "wait", "receive", "receive", "work")
_STYLES = ("gather", "asyncio", "anyio")
_NOT_IN_STEPS = {"audit", "found"}
"""They read rows that others write, and a conflict would fail the step."""


class Place(NamedTuple):
    """Where in a workload an operation stands."""

    depth: int = 0
    in_step: bool = False
    in_branch: bool = False
    may_fail: bool = True
    is_request: bool = False
    """Whether the message comes from outside."""


class Author:
    """Each seed uses its own subset of the operations, which finds more than using all of them always."""

    def __init__(self, random, features):
        self._random = random
        self._ids = (f"n{n}" for n in itertools.count())
        self._weights = {name: n for name, n in WEIGHTS.items() if name == "mark" or name in features}
        self._actors = ACTORS[: random.randint(1, len(ACTORS))]
        self._rows = ROWS[: random.randint(1, len(ROWS))]
        self._budget = 0

    def request(self):
        """A message from outside, and the URL to send it to."""
        self._budget = self._random.choice([2, 2, 5, 5, 12])
        return self._random.choice(self._actors), {"id": next(self._ids), "ops": self._ops(Place(is_request=True))}

    def _message(self, place):
        return {"id": next(self._ids), "ops": self._ops(Place(place.depth, may_fail=place.may_fail))}

    def _ops(self, place):
        ops = []
        for _ in range(self._random.randint(1, 4)):
            self._budget -= 1
            names = [name for name in self._weights if self._fits(name, place)]
            (name,) = self._random.choices(names, [self._weights[name] for name in names])
            ops.append(self._op(name, place))
        return ops

    def _op(self, name, place, **details):
        return {"op": name, "id": next(self._ids), **self._details(name, place), **details}

    def _plain_step(self):
        return {"op": "step", "id": next(self._ids), "ops": [], "failures": 0, "pause": None, "has_args": True}

    def _fits(self, name, place):
        if name in _NESTING:
            return place.depth < 3 and self._budget > 0
        if name == "sleep":
            return not place.in_branch  # The order of branches would hang on something that no record holds.
        if name == "outage":
            return place.is_request
        if name == "doom":
            return place.may_fail
        return not (name in _NOT_IN_STEPS and (place.in_step or place.in_branch))

    def _details(self, name, place):
        random, inner = self._random, place._replace(depth=place.depth + 1)
        match name:
            case "bump":
                styles = ["blind", "atomic"] if place.in_step else ["blind", "atomic", "read"]
                return {"db": random.choice(DBS), "row": random.choice(self._rows), "style": random.choice(styles)}
            case "send":
                return {"to": random.choice(self._actors), "message": self._message(inner)}
            case "timer" | "schedule":
                return {"to": random.choice(self._actors), "message": self._message(inner), "after": self._pause()}
            case "child" | "ask":
                return {"message": self._message(inner)}
            case "errand":
                return {"message": self._message(inner._replace(may_fail=False))}
            case "step":
                failures, pause = random.choice([0, 0, 0, 1, 2]), random.choice([None, None, 0.01, 0.1])
                ops = self._ops(inner._replace(in_step=True, in_branch=False))
                return {"ops": ops, "failures": failures, "pause": pause, "has_args": random.random() < 0.5}
            case "parallel":
                branches = [self._ops(inner._replace(in_branch=True)) for _ in range(random.randint(2, 3))]
                return {"branches": branches, "style": random.choice(_STYLES)}
            case "stagger":
                rests = [self._ops(inner._replace(in_branch=True)) if n else [] for n in range(random.randint(2, 3))]
                return {"branches": [[self._plain_step(), *rest] for rest in rests], "style": random.choice(_STYLES)}
            case "hang":
                ops = self._ops(inner._replace(in_step=True, in_branch=False))
                return {"ops": ops, "finally": [self._plain_step()]}
            case "give_up":
                style = random.choice(["asyncio", "anyio"])
                return {"seconds": self._pause(), "finally": [self._plain_step()], "style": style}
            case "wait" | "question":
                return {"timeout": self._timeout()}
            case "receive":
                type = random.choice(["note", f"note for {next(self._ids)}"])
                return {"timeout": self._timeout(), "type": type, "replies": random.random() < 0.5}
            case "race":
                kinds = random.choices(_ENTRANTS, k=random.randint(2, 3))
                return {"entrants": [self._op(kind, place, timeout=None) for kind in kinds]}
            case "call":
                to = random.choice([*self._actors, f"/actor/{next(self._ids)}"])
                return {"to": to, "message": self._message(inner), "timeout": self._timeout()}
            case "recall":
                message = self._message(inner)
                message["ops"].append({"op": "stall", "id": next(self._ids)})
                return {"message": message, "seconds": random.choice([None, self._pause()])}
            case "agent":
                turns = [[self._payment() for _ in range(random.randint(1, 2))] for _ in range(2)]
                return {"turns": turns, "is_steered": random.random() < 0.5}
            case "patch":
                return {"name": random.choice(["shared", next(self._ids)])}
            case "nap" | "work":
                return {"seconds": self._pause()}
            case "sleep" | "audit":
                return {"seconds": self._pause() / 10}
        return {}

    def _payment(self):
        return {"id": next(self._ids), "is_right": self._random.random() < 0.5}

    def _timeout(self):
        return self._random.choice([None, self._pause()])

    def _pause(self):
        return self._random.choice([0.001, 0.01, 0.05, 0.3])


def walk(ops):
    """The operations that one wake performs, without those of the messages that it sends."""
    for op in ops:
        yield op
        for inner in sequences_in(op):
            yield from walk(inner)


def sequences_in(op):
    return op.get("ops", ()), op.get("finally", ()), *op.get("branches", ())


def is_doomed(message):
    return any(op["op"] == "doom" for op in walk(message["ops"]))
