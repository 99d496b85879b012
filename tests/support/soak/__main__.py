import argparse
import contextlib
import random
import shutil
import tempfile
from pathlib import Path

from support.processes import Lab
from support.soak.run import soak

parser = argparse.ArgumentParser(prog="scripts/soak")
parser.add_argument("seconds", nargs="?", type=float, default=300)
parser.add_argument("seed", nargs="?", type=int, default=random.randrange(10**6))
arguments = parser.parse_args()

folder = Path(tempfile.mkdtemp(prefix="equicache-soak-"))
print(f"Seed {arguments.seed}. After a failure, the logs and stores stay in {folder}.", flush=True)
with contextlib.closing(Lab(folder, fork=False)) as lab:
    soak(lab, arguments.seconds, arguments.seed)
shutil.rmtree(folder)
