"""The parts of scripts/reproduce, one module per paper or pair of papers."""

from pathlib import Path

import matplotlib

matplotlib.use("Agg")
matplotlib.rcParams |= {"figure.constrained_layout.use": True, "font.size": 9, "savefig.dpi": 80}
CASES = Path(__file__).parents[2] / "tests" / "cases"
