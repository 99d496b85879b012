"""The objects that a node means to fetch in the background."""

import asyncio

from equicache._model.arrays import fingerprint
from equicache._serving.fill.expiring import Expiring
from equicache._serving.http.fields import Headers
from equicache._serving.http.origin import Origin

MAX_WISHES = 100_000
MAX_WISH_BYTES = 2**25


class Wishes:
    def __init__(self, origin: Origin) -> None:
        self.resting = Expiring(MAX_WISHES)  # fingerprints that were fetched in vain
        self._origin = origin
        self._wishes: dict[str, tuple[int, Headers]] = {}  # each with its size, if known
        self._bytes = 0
        self._added = asyncio.Event()

    def add(self, target: str, size: int, headers: Headers) -> None:
        ours = " " not in target and self._origin.target_for(target) == target
        room = len(self._wishes) < MAX_WISHES and self._bytes < MAX_WISH_BYTES
        if ours and room and target not in self._wishes and fingerprint(target) not in self.resting:
            self._wishes[target] = size, headers
            self._bytes += _weight(target, headers)
            self._added.set()

    async def take(self) -> tuple[str, int, Headers]:
        await asyncio.sleep(0)  # There may be very many that come to nothing.
        while not self._wishes:
            self._added.clear()
            await self._added.wait()
        target, (size, headers) = self._wishes.popitem()
        self._bytes -= _weight(target, headers)
        return target, size, headers


def _weight(target: str, headers: Headers) -> int:
    return len(target) + sum(len(name) + len(value) for name, value in headers.items())
