"""Starts the command as a real process, forked from one that has done its imports.

That saves half a second of processor time at each of several hundred starts.
"""

import multiprocessing
import os
import subprocess
import sys
import time
from pathlib import Path

from support.patience import wait_longer_for_peers

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(
    [
        "equicache._cli.main",
        "equicache._cli.node",
        "equicache._games.d2d.walk",
        "equicache._games.graph.anarchy",
        "equicache._games.programme",
        "equicache._runtime.broker",
        "equicache._runtime.launcher",
        "equicache._runtime.monitor",
        "equicache._serving.service",
        "equicache._watch.server",
        "equicache._watch.service",
        "pytest",
    ]
)


def can_fork(env):
    """What the interpreter reads at its start needs a start of its own."""
    own = os.environ
    return all(
        (env or own).get(name) == own.get(name)
        for name in ("PYTHONPATH", "PYTHONHASHSEED", "LD_PRELOAD")
    )


class Forked:
    """The part of `subprocess.Popen` that the tests use. The three streams are paths."""

    def __init__(self, arguments, stdin, stdout, stderr, env=None):
        self._arguments = [*map(str, arguments)]
        given = (self._arguments, (stdin, stdout, stderr), dict(env or os.environ))
        self._process = _SERVER.Process(target=_main, args=given)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def wait(self, timeout):
        self._process.join(timeout)
        if self.poll() is None:
            self._process.kill()
            raise subprocess.TimeoutExpired(self._arguments, timeout)
        return self.poll()


def _main(arguments, streams, env):
    from equicache._cli.main import main
    from equicache._serving.upstream import peer_links

    wait_longer_for_peers(env)
    peer_links.PACE_PROBE_S = float(env.get("PACE_PROBE_S", peer_links.PACE_PROBE_S))
    if "CLOCK_FILE" in env:  # It holds the seconds by which the wall clock is off.
        true_time, offset = time.time, Path(env["CLOCK_FILE"])
        time.time = lambda: true_time() + float(offset.read_text() or 0)
    for number, path in enumerate(streams):
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND if number else os.O_RDONLY
        os.dup2(os.open(path, flags), number)
    sys.stdin, sys.argv = os.fdopen(0, encoding="utf-8"), ["equicache", *arguments]
    os.environ.clear()
    os.environ.update({"OPENBLAS_NUM_THREADS": "1"} | env)
    main()
