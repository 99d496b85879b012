"""libCacheSim's oracleGeneral: records of 24 bytes, which messages count as lines."""

from collections.abc import Iterator

import numpy as np

from equicache._inputs.source import Source, wide_encoding
from equicache._inputs.traces.batch import Batch

_ORACLE = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


def is_oracle(source: Source, head: bytes) -> bool:
    if "oraclegeneral" in source.label.lower() and b"\0" in head[:24]:
        return True
    if b"\0" not in head[:24] or wide_encoding(head):
        return False
    following = np.frombuffer(head, _ORACLE, count=len(head) // _ORACLE.itemsize)["next"]
    sound = ((following >= -1) & (following < 2**40)) | (following == 2**63 - 1)
    return bool(len(sound) and sound.all() and any(head))


def read_oracle(source: Source, chunks: Iterator[bytes]) -> Iterator[Batch]:
    rest, first = b"", 1
    for chunk in chunks:
        data = rest + chunk
        records = np.frombuffer(data, _ORACLE, count=len(data) // _ORACLE.itemsize)
        rest = data[records.nbytes :]
        ids, sizes = (list(map(str, records[name].tolist())) for name in ("id", "size"))
        yield Batch({"object": ids, "size": sizes}, range(first, first + len(records)))
        first += len(records)
    if rest:
        raise source.error(f"the file is truncated: record {first} has {len(rest)} of 24 bytes")
