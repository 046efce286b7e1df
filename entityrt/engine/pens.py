"""Writing as an entity's holder: under its lease, and where it is safe, ahead of the disk."""

from collections.abc import Callable

from msgspec import Struct

from entityrt.engine.ledger import Draft
from entityrt.engine.mirrors import Mirror
from entityrt.engine.services import Services
from entityrt.entities.model.commits import appends
from entityrt.entities.model.records import ControlState, InboxItem
from entityrt.entities.wake.wakes import Interrupted
from entityrt.errors import RuntimeClosed, StoreError
from entityrt.log.commits import Append, Commit, Lease, Refusal
from entityrt.log.events import Cause, Record, Records
from entityrt.log.writer import Verdict
from entityrt.state.views import View

Plan = Callable[[Draft, float], dict[str, Append]]
Then = Callable[[Verdict], None]


class Pen:
    """Only the holder changes an entity's own rows, so a commit that touches no db cannot conflict.

    The entity can therefore build on such a commit before it is durable. If one fails after all, the
    pen breaks: nothing built on it is written, and the entity is loaded afresh.
    """

    def __init__(
        self,
        services: Services,
        lease: Lease,
        mirror: Mirror,
        drained: Callable[[], None],
        broke: Callable[[Exception], None],
    ) -> None:
        self._services = services
        self._lease = lease
        self._mirror = mirror
        self._drained = drained
        self._broke = broke
        self._tip = mirror.view
        self.ahead = 0
        """Commits that `view` includes but the disk does not."""
        self.broken = False
        self.on_proposal: Callable[[], None] | None = None
        """Hears that the running wake has got as far as asking to commit."""

    @property
    def view(self) -> View:
        return self._tip if self.ahead else self._mirror.view

    def write_ahead(self, records: Records, cause: Cause | None = None, then: Then | None = None) -> None:
        self._run_ahead(records[self._lease.stream])
        self._submit(_Stroke(self, lambda _, now: appends(records, now), cause, then, is_ahead=True))

    def write_first(self, mail: Record, then: Then) -> None:
        """Write a mail ahead, to be taken at once. That must not overtake what another process has sent."""
        self._run_ahead(own := [mail])
        self._submit(_Stroke(self, _First(self, own).plan, None, then, is_ahead=True))

    def write(self, plan: Plan, cause: Cause | None, then: Then, *, urgent: bool = True) -> None:
        """The holder goes on without waiting for one that is not urgent, so its failure breaks the pen too."""
        self._submit(_Stroke(self, plan, cause, then, is_ahead=False, is_urgent=urgent))

    def _run_ahead(self, own: list[Record]) -> None:
        self._tip = self.view.apply(own)
        self._mirror.foreseen = own, self._tip
        self.ahead += 1

    def _submit(self, stroke: "_Stroke") -> None:
        try:
            self._services.writer.submit(stroke, urgent=stroke.is_urgent)
        except RuntimeClosed as error:
            stroke.settle(error)

    def snap(self, reason: Exception) -> None:
        if not self.broken:
            self.broken = True
            self._broke(reason)


class _First(Struct):
    """A mail that was written ahead of an empty inbox."""

    pen: Pen
    records: list[Record]
    is_repeat: bool = False

    def plan(self, draft: Draft, now: float) -> dict[str, Append]:
        url = self.pen._lease.stream
        view, parts = draft.view(url), appends({url: self.records}, now)
        if self.is_repeat and (view.size(InboxItem.TYPE) or view.size(ControlState.TYPE)):
            self.pen.snap(Interrupted())
            raise Interrupted
        parts[url].expected, self.is_repeat = view.offset, True
        return parts


class _Stroke(Struct):
    """One commit of a pen, on its way through the writer."""

    pen: Pen
    parts: Plan
    cause: Cause | None
    then: Then | None
    is_ahead: bool
    is_urgent: bool = True

    def plan(self, draft: Draft) -> Commit:
        pen = self.pen
        if pen.broken:
            raise Interrupted
        now = pen._services.env.clock.now()
        return Commit(self.parts(draft, now), now, self.cause, pen._lease)

    def settle(self, verdict: Verdict) -> None:
        pen = self.pen
        if isinstance(verdict, Exception):
            # Where the holder waits, any other error is its wake's to deal with, as a conflict is.
            if self.is_ahead or not self.is_urgent or isinstance(verdict, (StoreError, RuntimeClosed)):
                pen.snap(verdict)
        elif isinstance(verdict, Refusal) and verdict.reason != "missing":
            pen.snap(Interrupted(f"the store refused a commit: {verdict.reason}"))
        pen.ahead -= self.is_ahead
        if self.then:
            self.then(verdict)
        if self.is_ahead and not pen.ahead and not pen.broken:
            pen._drained()
