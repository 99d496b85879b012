"""Time and memory of whole commands."""

import contextlib
import re
import statistics
import subprocess
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass
class Measured:
    seconds: float
    megabytes: float

    def __str__(self):
        return f"{self.seconds:.2f} s, {self.megabytes:,.0f} MB"


def peak_bytes(pid):
    return 1024 * int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def measure(*command, family=False):
    """Memory is the command's peak, or with `family` the sampled sum over its processes (PSS)."""
    started, done, peaks = time.perf_counter(), threading.Event(), [0]
    process = subprocess.Popen(
        [*map(str, command)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )

    def sample():
        while not done.wait(0.1):
            with contextlib.suppress(psutil.Error, OSError, TypeError):
                if family:
                    root = psutil.Process(process.pid)
                    members = [root, *root.children(recursive=True)]
                    peaks.append(sum(member.memory_full_info().pss for member in members))
                    done.wait(0.02 * len(members))
                else:
                    peaks.append(peak_bytes(process.pid))

    threading.Thread(target=sample).start()
    status = process.wait()
    done.set()
    if status:
        raise SystemExit(f"failed: {' '.join(map(str, command))}")
    return Measured(time.perf_counter() - started, max(peaks) / 1e6)


def race(*commands, repeats=3):
    """Return each command's median time, running them in turn."""
    rounds = [[measure(*command).seconds for command in commands] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]
