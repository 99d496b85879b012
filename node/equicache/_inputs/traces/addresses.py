"""Clients' addresses, as logs write them."""

import re
from collections.abc import Collection

ADDRESS = (
    r"(?:\d{1,3}(?:\.\d{1,3}){3}|[0-9a-fA-F]{0,4}(?::[0-9a-fA-F]{0,4}){2,7}(?:(?:\.\d{1,3}){3})?)"
)
_ADDRESS = re.compile(ADDRESS)
_FIRST = re.compile(
    rf"(?:(\d{{1,3}}(?:\.\d{{1,3}}){{3}})(?::\d+)?|\[([^]]+)\](?::\d+)?|({ADDRESS}))(?:\+?,.*)?"
)
_PORT = re.compile(r"(?:\.\d+|\]):(\d+)$")


def client_of(cell: str) -> str:
    """Return the first address of a list, without its port. Any other name stays as it is."""
    cell = cell.strip()
    if (":" in cell or "," in cell) and (match := _FIRST.fullmatch(cell)):
        return match[1] or match[2] or match[3]
    return cell


def is_address(cell: str) -> bool:
    """Say whether a cell has an IP address, perhaps with a port, or a list that begins with one."""
    address = client_of(cell)
    if not _ADDRESS.fullmatch(address):
        return False
    return ":" not in address or "::" in address or address.count(":") == 7  # not a time of day


def count_clients(addresses: Collection[str]) -> int:
    """Return how many clients these addresses tell apart: 0 if they are those of servers.

    A client's port changes from one connection to the next, and a server's does not.
    """
    hosts = {client_of(address) for address in addresses}
    ports = {port for address in addresses for port in _PORT.findall(address)}
    return 0 if 0 < len(ports) < len(hosts) else len(hosts)
