"""Confirming a filter's positives with the peer that seems to hold them.

The asker sends only a prefix of each fingerprint, Elias-Fano coded. The answer carries the sum
of the whole fingerprints that matched. If that differs from the asker's own sum, a prefix was
ambiguous, and the batch is asked again in full. So the outcome is that of whole fingerprints.
"""

import numpy as np

from equicache._model.arrays import Bools, Keys
from equicache._wire.messages import Answer, Ask
from equicache._wire.summaries import pack_keys, unpack_keys

FULL = 8  # the width, in bytes, of an Ask that lists whole fingerprints
_MAX_PREFIX_WIDTH = 4  # bytes in the low part of a prefix
_MAX_ASKED_IN_FULL = 4  # For so few, prefixes would save next to nothing.
_SPARE_BITS = 5  # in a prefix, so that only one batch in 2**5 is ambiguous and asked again


def ask(ballot: int, number: int, ascending: Keys, peer_count: int | None) -> Ask:
    """Ask a peer that holds about `peer_count` objects; None asks in full."""
    count = len(ascending)
    if peer_count is None or count <= _MAX_ASKED_IN_FULL:
        return Ask(ballot, number, FULL, b"", pack_keys(ascending))
    width = min(_MAX_PREFIX_WIDTH, (peer_count.bit_length() + _SPARE_BITS + 7) // 8)
    high_bits = (count - 1).bit_length()
    prefixes = ascending >> np.uint64(64 - high_bits - 8 * width)
    set_bits = (prefixes >> np.uint64(8 * width)).view(np.int64) + np.arange(count)
    high = np.zeros(set_bits[-1] + 1, dtype=np.bool_)
    high[set_bits] = True
    low = prefixes.astype("<u8").view(np.uint8).reshape(count, 8)[:, :width]
    return Ask(ballot, number, width, np.packbits(high, bitorder="little").tobytes(), low.tobytes())


def answer(question: Ask, ascending: Keys) -> Answer:
    """Answer from one's own fingerprints. Raises ValueError for a malformed question."""
    width = question.width
    shift = np.uint64(0)  # from a whole fingerprint to its prefix
    if width == FULL:
        prefixes = unpack_keys(question.low)
    else:
        low = np.frombuffer(question.low, dtype=np.uint8).reshape(-1, width)
        count = len(low)
        if width > _MAX_PREFIX_WIDTH or len(question.high) > count:
            raise ValueError("the prefixes are too wide")
        bits = np.unpackbits(np.frombuffer(question.high, dtype=np.uint8), bitorder="little")
        set_bits = bits.nonzero()[0]
        if len(set_bits) != count:
            raise ValueError("the high and low parts differ in number")
        padded = np.zeros((count, 8), dtype=np.uint8)
        padded[:, :width] = low
        prefixes = (set_bits - np.arange(count)).astype(np.uint64) << np.uint64(8 * width)
        prefixes |= padded.view("<u8").ravel()
        shift = np.uint64(64 - (count - 1).bit_length() - 8 * width)
    held = np.zeros(len(prefixes), dtype=np.bool_)
    check = 0
    if len(ascending):
        nearest = ascending.take(ascending.searchsorted(prefixes << shift), mode="clip")
        held = (nearest >> shift) == prefixes
        check = int(nearest[held].sum())
    return Answer(
        question.ballot, question.id, np.packbits(held, bitorder="little").tobytes(), check
    )


def read(reply: Answer, ascending: Keys) -> Bools | None:
    """Return which of the asked fingerprints the peer holds, or None to ask again in full."""
    if len(reply.held) != (len(ascending) + 7) // 8:
        return None
    bits = np.frombuffer(reply.held, dtype=np.uint8)
    held = np.unpackbits(bits, count=len(ascending), bitorder="little").view(np.bool_)
    return held if int(ascending[held].sum()) == reply.check else None
