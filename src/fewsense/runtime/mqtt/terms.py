"""What a broker allows: as the configuration states it, and as the broker announces it."""

from dataclasses import dataclass, replace
from typing import Any

from fewsense.runtime.config.broker_settings import Mqtt


@dataclass(frozen=True)
class Terms:
    retain: bool
    max_qos: int
    packet_bytes: int
    in_flight: int
    """How many messages may await their acknowledgement."""

    @classmethod
    def stated(cls, mqtt: Mqtt) -> "Terms":
        return cls(mqtt.retain, mqtt.max_qos, mqtt.max_packet_bytes, mqtt.max_in_flight)

    def within(self, announced: Any) -> "Terms":
        """These terms, narrowed by a CONNACK's properties. paho itself follows the announced keep-alive."""
        return Terms(
            self.retain and bool(getattr(announced, "RetainAvailable", True)),
            min(self.max_qos, getattr(announced, "MaximumQoS", 1)),
            min(self.packet_bytes, getattr(announced, "MaximumPacketSize", self.packet_bytes)),
            min(self.in_flight, getattr(announced, "ReceiveMaximum", self.in_flight)),
        )

    def humbler(self) -> list["Terms"]:
        """What to try on a broker that will not take the last will, with the least given up first."""
        unretained = replace(self, retain=False)
        options = replace(self, max_qos=0), unretained, replace(unretained, max_qos=0)
        return [terms for terms in dict.fromkeys(options) if terms != self]

    def losses(self, wanted: "Terms") -> list[str]:
        """What the user would notice of the difference."""
        losses = []
        if wanted.retain and not self.retain:
            losses.append("keeps no retained messages, so the status reaches only those already listening")
        if wanted.max_qos and not self.max_qos:
            losses.append("takes QoS 0 only, so it acknowledges nothing")
        return losses
