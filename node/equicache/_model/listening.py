"""What to bind for a listening address."""

import contextlib
import socket


def to_bind(host: str, port: int) -> tuple[str | None, int]:
    """Return the host and port to give to asyncio's `create_server`.

    asyncio makes `::` take IPv6 alone. Without a host it opens one socket for each family, so
    IPv4 clients are served too, and their addresses are not mapped to `::ffff:a.b.c.d`.
    """
    if host != "::":
        return host, port
    return None, port or _free_in_both_families()


def _free_in_both_families() -> int:
    """With port 0, each of the two sockets would get a port of its own."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET6) as probe:
        probe.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        probe.bind(("::", 0))
        return int(probe.getsockname()[1])
    return 0  # Without IPv6, there is only one socket.
