"""Replays the rivals in a second process, while the first replays equicache.

It is a plain child with pipes: `multiprocessing` would import the user's script again.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from equicache._compare.replay import Tally
from equicache._compare.rivals import rivals
from equicache._model.rules import Entry
from equicache._model.setup import Requests

Tallies = dict[str, list[Tally]]
_MIN_REQUESTS_FOR_CHILD = 5000  # A shorter trace is not worth a process's start-up time.


def replay_rivals(
    entries: Sequence[Entry],
    trace: Requests,
    warmup: int,
    progress: Callable[[int], None] = lambda _: None,
) -> Tallies:
    return {
        n: rival(entries, trace).replay(warmup, progress) for n, rival in rivals(entries).items()
    }


@contextlib.contextmanager
def replay_in_background(
    entries: Sequence[Entry], trace: Requests, warmup: int
) -> Iterator[Callable[[], Tallies]]:
    """Start replaying the rivals, and yield a function that waits for their tallies.

    For a short trace, on a single core, or if the child fails, that function does the replay
    itself.
    """
    job = (entries, trace, warmup)
    if len(trace.node) < _MIN_REQUESTS_FOR_CHILD or os.cpu_count() == 1:
        yield lambda: replay_rivals(*job)
        return
    command = [sys.executable, "-P", "-m", __name__, str(os.getpid())]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    child = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=env
    )
    with ThreadPoolExecutor(1, thread_name_prefix="rivals") as pool:
        reply = pool.submit(child.communicate, pickle.dumps(job))

        def collect() -> Tallies:
            output = reply.result()[0]
            return replay_rivals(*job) if child.returncode else pickle.loads(output)

        try:
            yield collect
        finally:
            child.kill()


def _main() -> None:
    def stop_if_orphaned(_: int) -> None:
        if sys.platform != "win32" and os.getppid() != int(sys.argv[1]):
            sys.exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    entries, trace, warmup = pickle.load(sys.stdin.buffer)
    pickle.dump(replay_rivals(entries, trace, warmup, stop_if_orphaned), sys.stdout.buffer)


if __name__ == "__main__":
    _main()
