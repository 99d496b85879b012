"""Runs the experiments of the named papers, or of all: FOLDER [PAPER ...]."""

import sys
from pathlib import Path

from experiments import graphs, interests, mobile, replication

PAPERS = {
    "laoutaris": (replication.laoutaris, replication.orders),
    "deli": (replication.deli, replication.dissimilar),
    "ma": (graphs.ma, graphs.unequal_sizes),
    "ioannidis": (mobile.ioannidis, mobile.ward),
    "guo": (interests.region, interests.printed, interests.catalogues, interests.unselfish),
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    if unknown := set(sys.argv[2:]) - PAPERS.keys():
        sys.exit(f"unknown paper {min(unknown)!r}; the papers are: {', '.join(PAPERS)}")
    for paper in sys.argv[2:] or PAPERS:
        for experiment in PAPERS[paper]:
            print(f"\n== {experiment.__doc__}", flush=True)
            experiment(folder)
