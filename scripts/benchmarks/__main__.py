import sys
import tempfile
from pathlib import Path

import pytest

from benchmarks import (
    busy,
    cpu,
    downloads,
    lines,
    live,
    negotiation,
    pact,
    policy,
    ranges,
    reading,
    sampling,
    serving,
    store,
    strangers,
    votes,
    watching,
)
from support.processes import Lab

PARTS = {
    "speed": negotiation.speed,
    "bytes": negotiation.wire_bytes,
    "distance": negotiation.distance,
    "turns": negotiation.turns,
    "demo": negotiation.demo,
    "growth": negotiation.growth,
    "crowd": negotiation.crowd,
    "pact": pact.gains,
    "pact-size": pact.size,
    "reading": reading.reading,
    "parquet": reading.parquet,
    "recovery": live.recovery,
    "idle": live.idle,
    "memory": live.memory,
    "watching": watching.memory,
    "users": votes.users,
    "policy": policy.policy,
    "blind": policy.blind,
    "elsewhere": policy.elsewhere,
    "frozen": policy.frozen,
    "sampled": sampling.sampled,
    "long-log": sampling.long_log,
    "margins": sampling.margins,
    "replay": serving.replay,
    "hits": serving.hits,
    "cpu": cpu.cpu,
    "load": busy.load,
    "stall": busy.stall,
    "start": store.start,
    "tracking": store.tracking,
    "strangers": strangers.strangers,
    "stream": serving.stream,
    "downloads": downloads.downloads,
    "upstreams-memory": downloads.memory,
    "ranges": ranges.ranges,
    "ranges-memory": ranges.memory,
    "lines": lines.lines,
}

if unknown := set(sys.argv[1:]) - PARTS.keys():
    sys.exit(f"unknown part {min(unknown)!r}; the parts are: {', '.join(PARTS)}")
for name in sys.argv[1:] or PARTS:
    print(f"== {name}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(Path(folder), fork=False)
        try:
            PARTS[name](lab)
        except pytest.skip.Exception as reason:
            print(f"skipped: {reason}")
        finally:
            lab.close()
