"""Commits that an entity makes while this node holds its lease, including those that it does not wait for.

Only the holder of the lease changes an entity's own rows, so a commit that touches no db cannot conflict. The entity
therefore applies such a commit to its view at once and starts its next wake. We say that it writes ahead of the disk.
With three messages in the inbox:

    wake 1 ends     view = stored + 1            ahead = 1
    wake 2 ends     view = stored + 1 + 2        ahead = 2
    wake 3 ends     view = stored + 1 + 2 + 3    ahead = 3
    one fsync       view = stored                ahead = 0, and the three callers get their responses

If the store fails, the commits are kept until it works again (see `outages`).
If commit 1 is refused after all, the writer fails: commits 2 and 3 are never written, and the entity is loaded again.

Invariants:

- Every commit carries the lease, so the store refuses it once another node has taken the entity.
- A failed writer plans no more commits, and never recovers.
- `ahead` counts the commits that `view` includes and that have no result yet.
"""

import asyncio
from collections.abc import Callable

from msgspec import Struct

from entityrt.clock import resolve
from entityrt.engine.commit import Draft
from entityrt.engine.outages import CommitKeeper
from entityrt.engine.questions import yield_to_answers
from entityrt.engine.services import Services
from entityrt.engine.view_cache import CachedView
from entityrt.entities.model.commits import appends
from entityrt.entities.model.records import ControlState, InboxItem
from entityrt.entities.wake.tasks import Interrupted
from entityrt.errors import RuntimeClosed, StoreError
from entityrt.log.commits import Append, Commit, Lease, Refusal
from entityrt.log.events import Cause, Record, Records
from entityrt.log.writer import CommitResult, PendingCommit
from entityrt.state.views import View

PlanAppends = Callable[[Draft, float], dict[str, Append]]
"""Builds a commit's appends from the newest views and the commit's time."""


class EntityWriter:
    """Queues one entity's commits. `on_durable` is called when `ahead` returns to 0, and `on_failure` at most once."""

    def __init__(
        self,
        services: Services,
        lease: Lease,
        cached: CachedView,
        on_durable: Callable[[], None],
        on_failure: Callable[[Exception], None],
    ) -> None:
        self._services = services
        self._lease = lease
        self._cached = cached
        self._on_durable = on_durable
        self._on_failure = on_failure
        self._view_ahead = cached.view
        self._keeper = CommitKeeper(services, lease, lambda: not self.failed)
        self.ahead = 0
        self.failed = False
        self.on_proposal: Callable[[], None] | None = None
        """Called when a commit of the running wake is planned. The quarantine listens for that."""

    @property
    def view(self) -> View:
        """The entity's stream, with the commits that were written ahead."""
        return self._view_ahead if self.ahead else self._cached.view

    def write(self, plan: PlanAppends, cause: Cause) -> "asyncio.Future[CommitResult]":
        """Queue a commit that `view` shows only once it is stored."""
        future: asyncio.Future[CommitResult] = asyncio.get_running_loop().create_future()
        self.submit(_OwnCommit(self, plan, cause, is_ahead=False, future=future))
        return future

    def write_ahead(
        self, records: Records, cause: Cause | None = None, future: "asyncio.Future[CommitResult] | None" = None
    ) -> None:
        """Queue a commit that cannot conflict, and show it in `view` at once. `future` is given its result."""
        self._apply_ahead(records[self._lease.stream])
        self.submit(_OwnCommit(self, lambda _, now: appends(records, now), cause, is_ahead=True, future=future))

    def write_first_message(self, message: Record) -> "asyncio.Future[CommitResult]":
        """Write a message ahead into an empty inbox, so that its wake can start before the message is stored."""
        url, records, is_repeat = self._lease.stream, [message], False

        def plan(draft: Draft, now: float) -> dict[str, Append]:
            nonlocal is_repeat
            view, parts = draft.view(url), appends({url: records}, now)
            if is_repeat and (view.size(InboxItem.TYPE) or view.size(ControlState.TYPE)):
                # Another process sent a message or paused the entity first, and this message must not overtake that.
                self.fail(Interrupted())
                raise Interrupted
            parts[url].expected, is_repeat = view.offset, True
            return parts

        future: asyncio.Future[CommitResult] = asyncio.get_running_loop().create_future()
        self._apply_ahead(records)
        pending = _OwnCommit(self, plan, None, is_ahead=True, future=future)
        try:
            self._services.writer.submit(pending)  # It bypasses `CommitKeeper`: its caller must learn of an outage.
        except RuntimeClosed as error:
            pending.finish(error)
        return future

    def fail(self, reason: Exception) -> None:
        """Write nothing more, because the view may no longer match the store."""
        if not self.failed:
            self.failed = True
            self._on_failure(reason)

    def _apply_ahead(self, records: list[Record]) -> None:
        self._view_ahead = self.view.apply(records)
        self._cached.expected = records, self._view_ahead
        self.ahead += 1

    # The three stages of every pending commit of the entity

    def submit(self, pending: PendingCommit[Draft], *, urgent: bool = True) -> None:
        self._keeper.submit(pending, urgent=urgent)

    def plan(self, plan: PlanAppends, draft: Draft, cause: Cause | None) -> Commit:
        if self.failed:
            raise Interrupted
        now = self._services.env.clock.now()
        parts, url = plan(draft, now), self._lease.stream
        if url in parts:
            yield_to_answers(parts[url], draft.view(url), self._cached.view.offset)
        return Commit(parts, now, cause, self._lease)

    def check(self, result: CommitResult, *, is_built_on: bool) -> None:
        """Fail if the lease is lost, if the store has failed for good, or if later work relies on a failed commit."""
        if isinstance(result, Exception):
            if is_built_on or isinstance(result, (StoreError, RuntimeClosed)):
                self.fail(result)
        elif isinstance(result, Refusal) and result.reason != "missing":
            self.fail(Interrupted(f"the store refused a commit: {result.reason}"))


class _OwnCommit(Struct):
    """A pending commit that cannot conflict."""

    writer: EntityWriter
    plan_appends: PlanAppends
    cause: Cause | None
    is_ahead: bool
    future: "asyncio.Future[CommitResult] | None" = None

    def plan(self, draft: Draft) -> Commit:
        return self.writer.plan(self.plan_appends, draft, self.cause)

    def finish(self, result: CommitResult) -> None:
        writer = self.writer
        writer.check(result, is_built_on=self.is_ahead)
        if self.future:
            resolve(self.future, result)
        if self.is_ahead:
            assert writer.ahead > 0, "a commit is finished once"
            writer.ahead -= 1
            if not writer.ahead and not writer.failed:
                writer._on_durable()
