"""Sets of fingerprints, as Bloom filters or exact lists."""

import io
import math
import struct
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct

from equicache._model.arrays import Bools, Keys
from equicache._model.rules import Codec, SummaryRules

SMALL_SET = 16  # A list this short costs less than confirming a filter's positives.
MAX_PROBES = 32
_MAX_FILTER_BYTES = 2**28
_FULL_RATE_PEERS = 16  # A larger group lowers its filters' false positive rate.
_SMALL_BATCH = 256  # keys that are tested with all probes at once
_BLOCK = 16_384  # keys whose probes stay in the processor's cache
_PROBES_PER_PASS = 3  # These rule out seven in eight of the keys that are not members.
_MASK = 2**64 - 1
_HALF = np.uint64(32)

U64 = Annotated[int, Meta(ge=0)]


class Summary(Struct, array_like=True, frozen=True):
    """A set of fingerprints as it travels: an exact list, or a Bloom filter."""

    codec: Codec
    count: Annotated[int, Meta(ge=0, le=2**31)]
    data: bytes
    probes: Annotated[int, Meta(ge=0, le=MAX_PROBES)] = 0
    salt: U64 = 0

    def __post_init__(self) -> None:
        if self.codec == "exact":
            keys = unpack_keys(self.data)
            if len(keys) != self.count or np.count_nonzero(keys[1:] <= keys[:-1]):
                raise ValueError("a list must hold `count` ascending fingerprints")
        elif not 1 <= self.probes <= 8 * len(self.data) <= 8 * _MAX_FILTER_BYTES:
            raise ValueError("a filter needs probes and bits")
        elif self.count > 64 * len(self.data):
            raise ValueError("a filter is too small for its count")


def pack_keys(keys: Keys) -> bytes:
    return keys.astype("<u8", copy=False).tobytes()


def unpack_keys(data: bytes) -> Keys:
    return np.frombuffer(data, dtype="<u8")


def listed(keys: Keys) -> Summary:
    return Summary("exact", len(keys), pack_keys(np.sort(keys)))


def for_group(rules: SummaryRules, members: int) -> SummaryRules:
    """Lower the rate in a large group, so that a search of all its filters errs no more often."""
    share = min(1.0, _FULL_RATE_PEERS / max(1, members))
    return SummaryRules(rules.codec, rules.false_positive_rate * share)


def summarise(keys: Keys, rules: SummaryRules, salt: int) -> Summary:
    """Summarise distinct fingerprints. Filters with different salts err independently."""
    if rules.codec == "exact" or not len(keys):
        return listed(keys)
    rate = rules.false_positive_rate
    probes = min(MAX_PROBES, max(1, round(-math.log2(rate))))
    bits = -len(keys) * probes / math.log1p(-(rate ** (1 / probes)))
    size = math.ceil(bits / 8) + 2  # The formula is a little too optimistic for tiny filters.
    if rules.codec == "pybloom":
        bloom = _pybloom(bytes(size), probes)
        for key in (keys ^ np.uint64(salt)).tolist():
            bloom.add(key, skip_check=True)
        data = bloom.bitarray.tobytes().ljust(size, b"\0")
        return Summary("pybloom", len(keys), data, probes, salt)
    table = np.zeros(8 * size, dtype=np.bool_)
    for multiplier in _multipliers(salt, probes):
        table[_positions(keys, multiplier, len(table))] = True
    data = np.packbits(table, bitorder="little").tobytes()
    return Summary("bloom", len(keys), data, probes, salt)


def contains(summary: Summary, keys: Keys) -> Bools:
    """Test a batch. Every member is found; a filter also has a few false positives."""
    if not summary.count or not len(keys):
        return np.zeros(len(keys), dtype=np.bool_)
    if summary.codec == "exact":
        return among(unpack_keys(summary.data), keys)
    if summary.codec == "pybloom":
        bloom = _pybloom(summary.data, summary.probes)
        salted = (keys ^ np.uint64(summary.salt)).tolist()
        return np.fromiter(map(bloom.__contains__, salted), dtype=np.bool_, count=len(keys))
    packed = np.frombuffer(summary.data, dtype=np.uint8)
    multipliers = _multipliers(summary.salt, summary.probes)
    if len(keys) <= _SMALL_BATCH:  # The calls to numpy are the main cost here, so make few.
        at = _positions(keys, multipliers[:, None], 8 * len(packed))
        hits: Bools = ((packed[at >> 3] >> (at & 7)) & 1).all(axis=0)
        return hits
    table = np.unpackbits(packed, bitorder="little").view(np.bool_)
    found = np.zeros(len(keys), dtype=np.bool_)
    for start in range(0, len(keys), _BLOCK):
        block = keys[start : start + _BLOCK]
        alive = None  # the indices in the block of the keys that have passed every probe so far
        for first in range(0, summary.probes, _PROBES_PER_PASS):
            at = _positions(block, multipliers[first : first + _PROBES_PER_PASS, None], len(table))
            kept = table.take(at).all(axis=0).nonzero()[0]
            block = block[kept]
            alive = kept if alive is None else alive[kept]
        found[start:][alive] = True
    return found


def plausible_count(summary: Summary) -> float:
    """Return the claimed count, or less if a filter has too few bits set for that."""
    if summary.codec == "exact":
        return summary.count
    bits = 8 * len(summary.data)
    ones = min(int.from_bytes(summary.data).bit_count(), bits - 1)
    estimate = -bits / summary.probes * math.log1p(-ones / bits)
    return min(summary.count, estimate)


def among(ascending: Keys, keys: Keys) -> Bools:
    if not len(ascending):
        return np.zeros(len(keys), dtype=np.bool_)
    found: Bools = ascending.take(ascending.searchsorted(keys), mode="clip") == keys
    return found


def _positions(keys: Keys, multiplier: Any, bits: int) -> Any:
    """Return the bit that each key sets in a filter of this size, by multiply-shift hashing."""
    mixed = keys * multiplier
    mixed >>= _HALF
    mixed *= np.uint64(bits)
    mixed >>= _HALF
    return mixed.view(np.int64)


@lru_cache(maxsize=16_384)
def _multipliers(salt: int, probes: int) -> Keys:
    """One odd multiplier per probe, from SplitMix64. Double hashing fails on small filters."""
    found = []
    for probe in range(1, probes + 1):
        z = (salt + probe * 0x9E3779B97F4A7C15) & _MASK
        z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & _MASK
        z = ((z ^ z >> 27) * 0x94D049BB133111EB) & _MASK
        found.append((z ^ z >> 31) | 1)
    return np.array(found, dtype=np.uint64)


def _pybloom(data: bytes, probes: int) -> Any:
    """Return a pybloom-live filter over `data`, sized by those bytes and by no claimed count."""
    from pybloom_live import BloomFilter

    bits_per_probe = 8 * len(data) // probes
    error_rate, capacity, count = 0.5, 2**63, 0  # None of these affects which bits a key has.
    header = struct.pack(BloomFilter.FILE_FMT, error_rate, probes, bits_per_probe, capacity, count)
    used = math.ceil(probes * bits_per_probe / 8)  # The library refuses spare bytes.
    return BloomFilter.fromfile(io.BytesIO(header + data[:used]))
