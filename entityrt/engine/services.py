"""The objects that all parts of one engine share."""

from collections.abc import Callable
from dataclasses import dataclass, field

from entityrt.engine.commit import Draft
from entityrt.engine.conflicts import Reservations, RowQueues
from entityrt.engine.diagnostics import Metrics
from entityrt.engine.view_cache import StartTask, ViewCache
from entityrt.entities.wake.host import Environment
from entityrt.errors import DamagedStore
from entityrt.log.store import Store
from entityrt.log.tails import Tails
from entityrt.log.writer import Writer


@dataclass(frozen=True, slots=True)
class Services:
    env: Environment
    store: Store
    writer: Writer[Draft]
    views: ViewCache
    tails: Tails
    row_queues: RowQueues
    reservations: Reservations
    metrics: Metrics
    start: StartTask
    """Runs a task that is cancelled when the engine stops."""
    request_resync: Callable[[], None]
    """Makes the node read its views and leases from the store again."""
    damage_listeners: list[Callable[[str, DamagedStore], None]] = field(default_factory=list)
    """Each is called with the URL of an entity that cannot run because its stream is damaged."""
