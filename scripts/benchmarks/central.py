"""The baseline for speed: the same demand and TSLS, in one process with complete information.

Usage: central.py NODES OBJECTS CAPACITY [FILE]; FILE gets the placements.
"""

import json
import sys
from pathlib import Path

import numpy as np

nodes, objects, capacity = map(int, sys.argv[1:4])
popularity = np.arange(1, objects + 1, dtype=np.float64) ** -0.8
rates, held, copies = [], [], np.zeros(objects, dtype=np.int32)
for i in range(nodes):
    rate = popularity * np.exp(0.5 * np.random.RandomState([0, i]).standard_normal(objects))
    rates.append(rate / rate.sum())
    held.append(np.argpartition(-rates[i], capacity)[:capacity])
    copies[held[i]] += 1
for i in sorted(range(nodes), key=lambda i: f"n-{i + 1}"):
    copies[held[i]] -= 1
    held[i] = np.argpartition(-rates[i] * np.where(copies > 0, 1.0, 10.0), capacity)[:capacity]
    copies[held[i]] += 1
if sys.argv[4:]:
    Path(sys.argv[4]).write_text(
        json.dumps({f"n-{i + 1}": (h + 1).tolist() for i, h in enumerate(held)})
    )
