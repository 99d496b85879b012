"""The parts of scripts/reproduce, one module per paper or pair of papers."""

import csv
import tempfile
from pathlib import Path

import matplotlib

import equicache

matplotlib.use("Agg")
matplotlib.rcParams |= {"figure.constrained_layout.use": True, "font.size": 9, "savefig.dpi": 80}
CASES = Path(__file__).parents[2] / "tests" / "cases"


def scenario(settings, rows, header=("node", "object", "rate")):
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder) / "demand.csv").open("w", newline="") as file:
            csv.writer(file).writerows([header, *rows])
        return equicache.load_scenario(settings | {"demand": {"file": path}})
