"""A snapshot of the runtime's condition, for alarms and displays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from fewsense.runtime.core.ledger import Ledger


@dataclass(frozen=True)
class Traffic:
    """Sensor messages received. Bytes are topic, payload and the smallest MQTT header."""

    main_messages: int = 0
    main_bytes: int = 0
    shadow_messages: int = 0
    shadow_bytes: int = 0
    everything_ratio: float = 1.0
    """Messages on all topics per message on the main filter's: counted by the shadow, else by topics."""
    rotating_messages: int = 0
    """Those of the main filter's that came from rotating sensors."""
    subscription_packets: int = 0
    """Requests and acknowledgements, to follow the rotation."""

    @property
    def messages_without_selection(self) -> float:
        return (self.main_messages - self.rotating_messages) * self.everything_ratio

    @property
    def net_saving(self) -> float | None:
        """The share of messages saved, the shadow's counted in. Below zero with the shadow always on."""
        if not self.messages_without_selection:
            return None
        spent = self.main_messages + self.shadow_messages + self.subscription_packets
        return 1 - spent / self.messages_without_selection


@dataclass(frozen=True)
class Vitals:
    """The runtime's condition. Sensors are indices of the full model. Only read the ledger."""

    online: bool
    listening: Sequence[int]
    spares: Sequence[int] = ()
    lost: Mapping[int, str] = field(default_factory=dict)
    """Sensors of the main filter that are "silent", "rejected" or "faulty"."""
    ledger: Ledger | None = None
    """None in a stand-alone shadow, which has no main filter of its own."""
    waiting: int = 0
    traffic: Traffic = Traffic()
    backlog: int = 0
    lag_seconds: float = 0.0
    """The age of the oldest message not yet looked at."""
    shed_in: int = 0
    shed_out: int = 0
    unexpected: int = 0
    connections: int = 0
    shadow_online: bool = False
    auditing: bool = False
    audits: int = 0
    shadow_lost: Mapping[int, str] = field(default_factory=dict)
    unheard: Sequence[int] = ()
    """Sensors of the main filter that have yet to give a usable reading."""
    refusal: str | None = None
    """Why the broker does not take the estimates, if it does not."""
    refused: int = 0

    @property
    def standing_in(self) -> list[int]:
        """The spares that have been heard."""
        return [sensor for sensor in self.spares if sensor not in self.unheard and sensor not in self.lost]
