"""Clients' addresses, as logs write them."""

import re

ADDRESS = (
    r"(?:\d{1,3}(?:\.\d{1,3}){3}|[0-9a-fA-F]{0,4}(?::[0-9a-fA-F]{0,4}){2,7}(?:(?:\.\d{1,3}){3})?)"
)
_FIRST = re.compile(
    rf"(?:(\d{{1,3}}(?:\.\d{{1,3}}){{3}})(?::\d+)?|\[([^]]+)\](?::\d+)?|({ADDRESS}))(?:\+?,.*)?"
)


def client_of(cell: str) -> str:
    """Return the first address of a list, without its port. Any other name stays as it is."""
    cell = cell.strip()
    if (":" in cell or "," in cell) and (match := _FIRST.fullmatch(cell)):
        return match[1] or match[2] or match[3]
    return cell
