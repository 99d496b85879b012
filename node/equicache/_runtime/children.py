"""The helper processes of a run. Each ends when its standard input closes."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

STOP_S = 5.0
Child = subprocess.Popen[bytes]


@contextlib.contextmanager
def child(module: str) -> Iterator[Child]:
    """Run a module of this package as a process. On exit, stop it, by force after STOP_S."""
    root = Path(__file__).parents[2]
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    if not root.name.endswith("-packages"):  # A child would not find the package by itself.
        env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(root), env.get("PYTHONPATH")]))
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", f"equicache._runtime.{module}"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=env,
        start_new_session=True,  # Ctrl-C reaches only the launcher, which stops the rest in order.
    )
    assert process.stdin is not None
    try:
        yield process
    finally:
        with contextlib.suppress(OSError):
            process.stdin.close()
        try:
            process.wait(STOP_S)
        except subprocess.TimeoutExpired:
            if sys.platform == "win32":
                process.kill()
            else:
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
