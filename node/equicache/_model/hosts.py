"""HOST:PORT, as users write it."""

import contextlib
from ipaddress import IPv6Address

from equicache._model.errors import InputError

Address = tuple[str, int]


def parse_listen(text: str, option: str) -> Address:
    host, colon, port = text.rpartition(":")
    if not colon or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"{option} must look like HOST:PORT, not {text!r}")
    host = host.strip("[]")
    with contextlib.suppress(ValueError):
        if IPv6Address(host).is_unspecified:  # It has other spellings, such as ::0.
            host = "::"
    return host or "127.0.0.1", int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
