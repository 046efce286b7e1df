"""The world beyond the store, as handlers on one node reach it. It judges what it is shown at once."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

MARK = "state:marks"


@dataclass
class Notes:
    """What was seen outside the log, on any node."""

    features: Collection[str]
    """Those of `programs.SHARE_OF_SEEDS` that this seed has."""
    violations: list[str] = field(default_factory=list)
    acknowledged: set[str] = field(default_factory=set)
    orders: list[list[str]] = field(default_factory=list)
    """Ids of messages that one sender sent one after another."""
    cancelled: set[str] = field(default_factory=set)
    """The runs that a client asked to cancel."""
    paused: bool = False
    sets_clocks: bool = False
    bodies: Counter = field(default_factory=Counter)
    flakes: Counter = field(default_factory=Counter)
    orders_given: set[str] = field(default_factory=set)
    """Those of `operators.ORDERS` that this seed's operator gives."""
    removed: set[str] = field(default_factory=set)
    """The entities that the operator has set out to kill or delete."""
    values: dict[str, object] = field(default_factory=dict)
    """What the first execution of a wake saw at some point, which every other must see too."""
    users: dict[object, str] = field(default_factory=dict)
    """Who was given each uuid and idempotency key."""
    repaired: set[str] = field(default_factory=set)
    """The outages that are over."""
    jammed: dict[str, str | None] = field(default_factory=dict)
    """For each order of the shop, the run in which its packing fails. With None, that is the first run to try."""

    @property
    def erases(self):
        """Whether events may be removed. Idempotency keys and outcomes go with them."""
        return not self.orders_given <= {"kill"}

    def is_removed(self, url):
        return any(f"{url}/".startswith(f"{removed}/") for removed in self.removed)

    def require(self, condition, violation):
        if not condition:
            self.violations.append(violation)


class Outside:
    def __init__(self, notes, disk, store, version):
        self._notes = notes
        self._disk = disk
        self._store = store
        self.require = notes.require
        self.version = version
        """That of the code which this process runs."""

    def body_runs(self, url, step, preceding_mark, key):
        if self._store.crashed.is_set():
            return  # A dead process does nothing. This one only lingers until it is cancelled.
        self._notes.bodies[step] += 1
        marks = {event.key for event in self._disk.log.get(url, ()) if event.type == MARK}
        is_durable = preceding_mark is None or preceding_mark in marks
        self.require(is_durable, f"the body of step {step} ran before {preceding_mark} was durable")
        # A node that was taken for dead cannot know it until its next commit is refused.
        if self._disk.lease(url) in self._store.nodes[-1:]:
            self.require(step not in marks, f"the body of step {step} ran again after its commit")
        self.uses(f"step {step}", key)

    def uses(self, user, *ids):
        """Ids are the same in every execution, and belong to one user."""
        self.agree(f"the ids of {user}", ids)
        for id in ids:
            other = self._notes.users.setdefault(id, user)
            self.require(other == user, f"{user} shares an id with {other}")

    def agree(self, what, value):
        first = self._notes.values.setdefault(what, value)
        self.require(first == value, f"{what} changed from {first!r} to {value!r} when the wake ran again")

    def delay(self):
        """How long something outside takes, which differs each time that it is asked."""
        return self._disk.random.choice([0, 0.001, 0.01, 0.05])

    def is_down(self, outage):
        """An outage lasts until its run has failed. There is none where the operator might remove that run."""
        return outage not in self._notes.repaired and not self._notes.orders_given

    def is_jammed(self, order, run):
        self._notes.jammed[order] = self._notes.jammed[order] or run
        return self._notes.jammed[order] == run

    def flakes(self, step, failures):
        self._notes.flakes[step] += 1
        return self._notes.flakes[step] <= failures
