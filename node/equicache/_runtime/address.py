"""A broker, as a URL and the environment describe it."""

import logging
import os
import ssl
from pathlib import Path
from urllib.parse import unquote, urlsplit

from msgspec import Struct

from equicache._model.errors import InputError
from equicache._model.hosts import join_address
from equicache._model.keys import load_key_pair
from equicache._wire.endpoint import DEFAULT_MAX_PAYLOAD, MAX_PAYLOAD, MIN_MAX_PAYLOAD

log = logging.getLogger("equicache")
DEFAULT_KEEPALIVE_S = 60


class Broker(Struct, frozen=True):
    """Where a broker is, and how to connect and log in to it."""

    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = None
    ca_file: str | None = None
    max_payload: int = DEFAULT_MAX_PAYLOAD
    keepalive: int = DEFAULT_KEEPALIVE_S
    cert_file: str | None = None
    key_file: str | None = None

    def __repr__(self) -> str:
        """Leave the credentials out of every message."""
        return f"{'mqtts' if self.tls else 'mqtt'}://{join_address(self.host, self.port)}"

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.tls:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise InputError(
                f"{self.ca_file}: cannot be read as a CA certificate: {error}"
            ) from None
        if self.cert_file is not None:
            load_key_pair(context, Path(self.cert_file), Path(self.key_file or self.cert_file))
        return context


def parse_broker(
    url: str,
    username: str | None = None,
    ca_file: str | None = None,
    cert_file: str | None = None,
    key_file: str | None = None,
) -> Broker:
    """Read a broker's URL. The environment gives what it omits; `username` is the last resort."""
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        parts = None
    if not parts or parts.scheme not in ("mqtt", "mqtts") or not parts.hostname:
        raise InputError("the broker's URL must look like mqtt://HOST:PORT or mqtts://HOST:PORT")
    password = unquote(parts.password) if parts.password else _setting("EQUICACHE_PASSWORD")
    if password is None and (file := _setting("EQUICACHE_PASSWORD_FILE")):
        try:
            password = Path(file).read_text(encoding="utf-8").strip()
        except (OSError, UnicodeError) as error:
            raise InputError(f"EQUICACHE_PASSWORD_FILE: cannot read {file}: {error}") from None
    user = unquote(parts.username) if parts.username else _setting("EQUICACHE_USERNAME")
    if not user and password:
        user = username
    tls = parts.scheme == "mqtts"
    broker = Broker(
        host=parts.hostname,
        port=port or (8883 if tls else 1883),
        tls=tls,
        username=user,
        password=password,
        ca_file=ca_file or _setting("EQUICACHE_CA_FILE"),
        max_payload=max_payload(),
        keepalive=_integer_setting("EQUICACHE_KEEPALIVE", DEFAULT_KEEPALIVE_S, 1, 65_535),
        cert_file=cert_file or _setting("EQUICACHE_CERT_FILE"),
        key_file=key_file or _setting("EQUICACHE_KEY_FILE"),
    )
    if broker.key_file and not broker.cert_file:
        raise InputError("--key-file needs --cert-file")
    if broker.cert_file and not tls:
        raise InputError("--cert-file needs a broker's URL that starts with mqtts://")
    if broker.ca_file and not tls:
        log.warning(
            "the CA file (--ca-file) is not used: the connection to %r is plain text; "
            "write mqtts:// for TLS",
            broker,
        )
    broker.tls_context()  # Report unreadable files now, and not at the first connection.
    return broker


def max_payload() -> int:
    return _integer_setting(
        "EQUICACHE_MAX_PAYLOAD", DEFAULT_MAX_PAYLOAD, MIN_MAX_PAYLOAD, MAX_PAYLOAD
    )


def _setting(variable: str) -> str | None:
    """Read an environment variable. An empty one counts as unset."""
    return os.environ.get(variable) or None


def _integer_setting(variable: str, default: int, least: int, most: int) -> int:
    text = _setting(variable) or str(default)
    if not text.isdecimal() or len(text) > 20 or not least <= int(text) <= most:
        raise InputError(f"{variable} must be from {least} to {most}")
    return int(text)
