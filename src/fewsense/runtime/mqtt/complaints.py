"""Why a connection failed or ended, in words that name the remedy."""

from dataclasses import dataclass
from typing import Any

from fewsense.runtime.config.addresses import BrokerAddress

_LOGIN = "Check the user name and password, and its ACL."
_QUOTA = "Set mqtt.max_publish_rate, raise its limit for this client, or publish fewer sensors."
_SHARED_ID = "Another client may be using the id {identifier!r}: give each runtime its own --name."
# By MQTT 5's reason code, to which paho also maps those of 3.1.1.
_ADVICE = {
    0x84: "Set mqtt.version.",
    0x85: "It does not accept the id {identifier!r}. Give the one it expects in mqtt.client_ids.",
    0x86: _LOGIN,
    0x87: "Check that its access list (ACL) allows this user, client id and topic.",
    0x8D: "The connection stalled. Check the network, or raise mqtt.keepalive.",
    0x8E: _SHARED_ID,
    0x90: "If it limits the depth of topics, set mqtt.max_topic_levels.",
    0x93: "Lower mqtt.max_in_flight.",
    0x95: "Raise its largest packet, or set mqtt.max_packet_bytes to that size.",
    0x96: _QUOTA,
    0x97: _QUOTA,
    0x9A: "Set mqtt.retain = false.",
    0x9B: "Set mqtt.max_qos = 0.",
    0xA2: "Name each topic in full, with no + or #.",
}
_CERTIFICATES = {
    "mismatch": "Connect by a name or address that the certificate was issued to.",
    "expired": "Renew it, or check this machine's clock.",
    "not yet valid": "Check this machine's clock.",
    "issuer": "Set mqtt.ca_file to the certificate of the authority that signed it.",
    "self": "Set mqtt.ca_file to the certificate of the authority that signed it, whose name must differ.",
    "": "Set mqtt.ca_file to its authority's certificate. One given there is not held to strict checking.",
}


@dataclass(frozen=True)
class Reason:
    """The broker's own word."""

    code: int
    text: str

    @classmethod
    def of(cls, code: Any, properties: Any = None) -> "Reason":
        said = getattr(properties, "ReasonString", "")
        return cls(int(getattr(code, "value", code)), f"{code} ({said[:200]!r})" if said else str(code))

    def explained(self, identifier: str = "") -> str:
        return f"{self.text}. {_ADVICE.get(self.code, '').format(identifier=identifier)}".rstrip()


@dataclass
class Ending:
    """All that is known of how one attempt ended."""

    error: Exception | None = None
    was_up: bool = False
    unanswered: bool = False
    """The broker took the connection, and closed it with no reply."""
    reason: Reason | None = None
    largest_sent: int = 0

    @property
    def may_be_the_will(self) -> bool:
        return not self.was_up and (self.reason.code in (0x9A, 0x9B) if self.reason else self.unanswered)


def explain(ending: Ending, address: BrokerAddress, identifier: str, short_lives: int) -> str:
    reason, text = ending.reason, str(ending.error)
    if ending.was_up:
        if reason:
            return f"{address} closed the connection: {reason.explained(identifier)}"
        if short_lives < 3:
            return f"Lost the connection to {address}."
        return (
            f"{address} keeps closing the connection, and gives no reason; its log will. It may refuse a "
            f"topic (mqtt.max_topic_levels), or a packet as large as {ending.largest_sent:,} bytes "
            "(mqtt.max_packet_bytes). " + _SHARED_ID.format(identifier=identifier)
        )
    if reason and reason.code in (0x86, 0x87):
        return f"{address} refused the login: {reason.text}. {_LOGIN}"
    if reason:
        return f"{address} refused the connection: {reason.explained(identifier)}"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        advice = next(advice for word, advice in _CERTIFICATES.items() if word in text.lower())
        return f"The certificate of {address} does not verify: {text}. {advice}"
    if "refused" in text.lower():
        advice = "Is a broker running there? `fewsense broker` starts one for trials."
    elif address.tls:
        advice = (
            "Check that this port speaks TLS, and whether it wants a client certificate (mqtt.cert_file), "
            "mqtt.alpn or a certain id (mqtt.client_ids)."
        )
    else:
        advice = "Check the host and port, and whether that port wants mqtts:// or ws://."
    return f"Cannot connect to {address}: {text}. {advice}"
