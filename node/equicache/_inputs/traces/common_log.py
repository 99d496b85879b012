"""The common and combined log formats, also with more in front of the request or behind it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from equicache._inputs.traces import guess
from equicache._inputs.traces.addresses import ADDRESS, client_of, count_clients, is_address
from equicache._inputs.traces.batch import split_request
from equicache._inputs.traces.rows import NOT_A_REQUEST, Format, Parser, Row

_PLAIN = re.compile(r'(\S+) \S+ \S+ \[[^]]*\] "([A-Z]+ .*?)" (\d{3}) (\d+|-1?)(?:\s|$)')
_REQUEST = re.compile(r'(?<=\s)"(?=[A-Z]+ )')
_OUTCOME = re.compile(r'"\s+"?(\d{3})"?\s+"?(\d+|-1?)"?(?:\s|$)')
_BRACKETS = re.compile(r"(?<!\S)\[([^][]*)\]")
_CLOCK = re.compile(r"\d\d:\d\d:\d\d(?![\da-f:])|^\d{9,}(?:\.\d+)?$")
_LIST = rf"{ADDRESS}(?:, ?{ADDRESS}){{0,20}}"
_FORWARDED = re.compile(rf'(?:(?<!\S)|(?i:forwarded.for|xff)[=:])(?:"({_LIST})"|({_LIST})$)')
_BARE_CLIENT = re.compile(r'[\w:][^"()=]*')
_HOST_NAME = re.compile(r"[\w-]+(?:\.[\w-]+)*\.[a-z]+(?::\d+)?", re.IGNORECASE)
_MAX_WORDS = 32  # before the request that are looked at


class _Front(NamedTuple):
    """The words before a request, without the time."""

    words: list[str]
    usual: int | None  # the client's place in `[HOST] CLIENT IDENT USER [TIME]`

    def addresses(self) -> dict[int, str]:
        """Return the addresses, by place. They may be in quotes or brackets, or follow a `key=`."""
        words = (_undecorated(word) for word in self.words[:_MAX_WORDS])
        return {at: word for at, word in enumerate(words) if is_address(word)}

    def usual_client(self) -> str | None:
        """Return the word in the usual place, if that is a bare address or name."""
        word = "" if self.usual is None else self.words[self.usual]
        return word if _BARE_CLIENT.fullmatch(word) else None

    def host_and_client(self, place: int | None) -> tuple[str | None, str]:
        """Take the client from this place if an address stands there, or else from the usual."""
        if place is None and self.usual is not None:
            at, client = self.usual, self.words[self.usual]
            host = self.words[at - 1] if at else None
        else:
            addresses = self.addresses()
            last = next(reversed(addresses.values()), "")
            client = addresses.get(-1 if place is None else place) or last
            client = client or self.usual_client() or ""
            host = next(filter(_HOST_NAME.fullmatch, self.words[:place]), None)
        return host and re.sub(":(80|443)$", "", host), client


def _undecorated(word: str) -> str:
    word = word.rpartition("=")[2].strip('"(),;')
    return word[1:-1] if word.startswith("[") and word.endswith("]") else word


def _split(line: str) -> tuple[_Front, str, re.Match[str]]:
    """Return what is in front of the request, the request, and the status and size behind it."""
    opening = _REQUEST.search(line)
    start = opening.start() if opening else line.find('"')
    if start < 0 or not (outcome := _OUTCOME.search(line, start + 1)):
        raise ValueError("not a common log line")
    stamps = list(_BRACKETS.finditer(line, 0, start))
    before, after = "", line[:start]
    if stamps:
        stamp = next((found for found in stamps if _CLOCK.search(found[1])), stamps[-1])
        before, after = line[: stamp.start()], line[stamp.end() : start]
    words, later = (
        re.sub(r",\s+", ",", text).replace("|", " ").split() for text in (before, after)
    )
    usual = len(words) - 3
    if len(words) > 3 and "-" in words[1 : usual + 1]:  # The user's name has spaces in it.
        usual = words.index("-", 1) - 1
    front = _Front([*words, *later], max(0, usual) if words else None)
    if not words and not front.addresses():
        raise ValueError("not a common log line")
    return front, line[start + 1 : outcome.start()], outcome


def _parse(line: str, client_place: int | None = None, *, forwarded: bool = False) -> Row:
    host = None
    if client_place is None and (match := _PLAIN.match(line)):
        client, request, status, size = match.groups()
    else:
        front, request, match = _split(line)
        host, client = front.host_and_client(client_place)
        status, size = match.groups()
    method, target = split_request(request)
    if not target:
        return NOT_A_REQUEST
    if forwarded:
        return target, client, method, status, size, host, _forwarded_in(line[match.end() :])
    return target, client, method, status, size, host


def _forwarded_in(rest: str) -> str | None:
    """Return the last address, or list of them, among the fields after a request's size."""
    found: list[tuple[str, str]] = _FORWARDED.findall(rest[-400:])
    if not found:
        return None
    quoted, unquoted = found[-1]
    return quoted or unquoted


def _fitted(requests: Sequence[str]) -> Parser:
    """Return a parser that takes the client from where the sample has the most different ones."""
    seen: dict[int | None, set[str]] = defaultdict(set)
    seen[None] = set()  # The usual place comes first, and so wins a tie.
    for line in requests:
        front = _split(line)[0]
        if client := front.usual_client():
            seen[None].add(client_of(client))
        for at, address in front.addresses().items():
            seen[at].add(address)
    place = max(seen, key=lambda at: count_clients(seen[at]))
    rows = [row for line in requests if (row := _parse(line, place, forwarded=True))]
    clients, forwarded = [row[1] or "" for row in rows], [row[-1] or "" for row in rows]
    if any(forwarded) and guess.tells_more(forwarded, clients):
        return partial(_parse, client_place=place, forwarded=True)
    return _parse if place is None else partial(_parse, client_place=place)


COMMON = Format("a common or combined log", _parse, fit=_fitted)
