"""`equicache demand` against a loop over the csv module."""

import sys

import numpy as np

from benchmarks.measure import measure, race
from support.processes import COMMAND

BASELINE = """
import collections, csv, sys
counts = collections.Counter()
with open(sys.argv[1], newline="") as file:
    rows = csv.reader(file)
    header = next(rows)
    node, name = header.index("node"), header.index("object")
    for row in rows:
        counts[row[node], row[name]] += 1
"""
SHAPES = {
    "node,object": "n{node},/objects/{object}.html\n",
    "time,node,object,size": "{time},n{node},/objects/{object}.html,{size}\n",
    "time,node,method,object,status,size": '{time},n{node},GET,"/objects/{object}.html",200,{size}\n',
}


def write(path, header, millions):
    random = np.random.default_rng(0)
    popularity = np.arange(1, 50_001) ** -0.8
    drawn = zip(
        random.integers(8, size=10**6).tolist(),
        random.choice(len(popularity), 10**6, p=popularity / popularity.sum()).tolist(),
        strict=True,
    )
    row = SHAPES[header].format
    block = "".join(
        row(time=1_800_000_000 + i, node=n, object=o, size=100 + o)
        for i, (n, o) in enumerate(drawn)
    )
    with path.open("w") as file:
        file.writelines([header + "\n", *[block] * millions])


def reading(lab):
    file = lab.folder / "requests.csv"
    for header in SHAPES:
        write(file, header, 1)
        small = measure(*COMMAND, "demand", file)
        write(file, header, 10)
        large = measure(*COMMAND, "demand", file)
        ours, theirs = race(
            [*COMMAND, "demand", file], [sys.executable, "-c", BASELINE, file], repeats=2
        )
        print(
            f"{header}: {ours:.1f} s against {theirs:.1f} s, {ours / theirs:.2f} times; "
            f"ten times the rows take {large.megabytes / small.megabytes:.2f} times the memory ({large.megabytes:.0f} MB)"
        )


def parquet(lab):
    """Memory for ten times the rows, in one row group, and the time beside that for the CSV."""
    import pyarrow.csv
    import pyarrow.parquet

    text, file = lab.folder / "requests.csv", lab.folder / "requests.parquet"
    peaks = []
    for millions in (1, 10):
        write(text, "time,node,object,size", millions)
        pyarrow.parquet.write_table(pyarrow.csv.read_csv(text), file, row_group_size=10**7)
        peaks.append(measure(*COMMAND, "demand", file).megabytes)
    ours, theirs = race([*COMMAND, "demand", file], [*COMMAND, "demand", text], repeats=2)
    print(
        f"{ours / theirs:.2f} times the CSV's time; ten times the rows take "
        f"{peaks[1] / peaks[0]:.2f} times the memory ({peaks[1]:.0f} MB)"
    )
