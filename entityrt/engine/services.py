"""What the parts of one engine share."""

from dataclasses import dataclass, field

from entityrt.engine.damage import Damage
from entityrt.engine.ledger import Draft
from entityrt.engine.meter import Meter
from entityrt.engine.mirrors import Mirrors, Start
from entityrt.engine.reservations import Reservations
from entityrt.engine.turns import Turns
from entityrt.entities.wake.host import Environment
from entityrt.log.store import Store
from entityrt.log.tails import Tails
from entityrt.log.writer import Writer


@dataclass(frozen=True, slots=True)
class Services:
    env: Environment
    store: Store
    writer: Writer[Draft]
    mirrors: Mirrors
    tails: Tails
    turns: Turns
    reservations: Reservations
    meter: Meter
    start: Start
    """Runs a task that is cancelled when the engine stops."""
    damage: Damage = field(default_factory=Damage)
