"""Credentials and TLS for a broker connection. The password goes to the client and nowhere else."""

import os
import ssl
from dataclasses import dataclass, field

from fewsense.errors import InputError
from fewsense.runtime.config.addresses import BrokerAddress
from fewsense.runtime.config.broker_settings import Mqtt
from fewsense.runtime.config.secret_files import read_secret, readable


@dataclass(frozen=True)
class Security:
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


def load_security(address: BrokerAddress, mqtt: Mqtt) -> Security:
    username = mqtt.username or address.username or os.environ.get("FEWSENSE_USERNAME")
    password = _password(address, mqtt)
    if password and not username:
        raise InputError("A password is set but no user name. Set mqtt.username or FEWSENSE_USERNAME.")
    if not address.tls and (mqtt.ca_file or mqtt.cert_file):
        raise InputError(f"Certificates are set, but {address} is not encrypted. Use mqtts:// or wss://.")
    if not address.tls and mqtt.alpn:
        raise InputError(f"mqtt.alpn is set, but {address} is not encrypted. Use mqtts:// or wss://.")
    return Security(username, password, _tls(mqtt) if address.tls else None)


def _password(address: BrokerAddress, mqtt: Mqtt) -> str | None:
    if mqtt.password_file:
        return read_secret(mqtt.password_file)
    if mqtt.password_env:
        if mqtt.password_env not in os.environ:
            raise InputError("The environment variable that mqtt.password_env names is not set. Set it.")
        return os.environ[mqtt.password_env]
    return address.password or os.environ.get("FEWSENSE_PASSWORD")


def _tls(mqtt: Mqtt) -> ssl.SSLContext:
    ca_file, cert_file, key_file = (
        path and readable(path) for path in (mqtt.ca_file, mqtt.cert_file, mqtt.key_file)
    )
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except ssl.SSLError:
        raise InputError(
            f"{mqtt.ca_file}: holds no certificate. Give the authority's, in PEM form."
        ) from None
    if mqtt.ca_file:
        # From Python 3.13 an authority must carry extensions that Mosquitto's manual does not give it.
        # The chain, the dates and the name are checked all the same.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if mqtt.alpn:
        context.set_alpn_protocols([mqtt.alpn])
    if cert_file:
        try:
            context.load_cert_chain(cert_file, key_file, password="")  # never prompt
        except ssl.SSLError:
            remedy = "Give a PEM certificate, and its unencrypted key as mqtt.key_file."
            raise InputError(f"{mqtt.cert_file}: does not load with its key. {remedy}") from None
    return context
