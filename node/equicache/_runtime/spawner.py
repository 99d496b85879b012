"""The process that starts a run's nodes and reports the first that dies.

It imports the node's code once and forks, so that nodes start at once and share that memory. It
is a process of its own so that the user's script is never imported again, and never forked.
"""

import contextlib
import gc
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import threading

import msgspec

from equicache._catalogue import rulebook
from equicache._model.errors import EquicacheError
from equicache._model.routing import router
from equicache._protocols.group.member import Member, Memory
from equicache._runtime import open_files
from equicache._runtime.loop import new_loop, run_loop
from equicache._runtime.mqtt import Link
from equicache._runtime.plan import NodePlan, Plan
from equicache._wire.endpoint import Endpoint


def _report_failure(failure: str) -> None:
    """Tell the launcher. It reads one line and closes the pipe, so later writes may fail."""
    with contextlib.suppress(OSError):
        os.write(1, f"{failure}\n".encode(errors="replace"))


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
    os._exit(0)


def _node(plan: Plan, node: NodePlan) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    memory = Memory(node.zipf.generate()) if node.zipf else Memory()
    endpoint = Endpoint(plan.group, node.entry.name, 1, plan.broker.max_payload)
    book, pid = rulebook(plan.rules), os.getpid()
    member = Member(book, node.entry, endpoint, memory, live=False, pid=pid, explain=plan.explain)

    async def main() -> None:
        await Link(plan.broker, endpoint, member, lag=plan.lag).run()

    try:
        run_loop(main())
    except (EquicacheError, MemoryError) as error:
        _report_failure(f"node {node.entry.name!r} failed: {str(error) or 'out of memory'}")


def main() -> None:
    open_files.raise_limit()  # Each node takes two pipes here.
    new_loop().close()  # Import the loop before the fork, too.
    line = sys.stdin.buffer.readline()
    if not line:
        return
    plan = msgspec.json.decode(line, type=Plan)
    if zipf := next((node.zipf for node in plan.nodes if node.zipf), None):
        zipf.preload()
    router(plan.rules.graph).preload()
    gc.freeze()
    forks = sys.platform == "linux"
    start = multiprocessing.get_context("fork").Process if forks else multiprocessing.Process
    children = [start(target=_node, args=(plan, node), name=node.entry.name) for node in plan.nodes]
    try:
        for child in children:
            child.start()
        threading.Thread(target=_report_death, args=(children,), daemon=True).start()
        os.read(0, 1)  # It returns when the launcher closes the pipe, or dies.
    except OSError as error:
        _report_failure(f"cannot start {len(children)} node processes: {error}")
    finally:
        started = [child for child in children if child.pid]
        for child in started:
            child.kill()  # A frozen node would not notice that we have gone.
        for child in started:
            child.join()
    os._exit(0)


def _report_death(children: "list[multiprocessing.process.BaseProcess]") -> None:
    ended = multiprocessing.connection.wait([child.sentinel for child in children])
    child = next(child for child in children if child.sentinel in ended)
    child.join(1)
    code = child.exitcode or 0
    if code < 0:
        how = f"was killed by {signal.Signals(-code).name}"
    else:
        how = f"exited with status {code}"
    _report_failure(f"node {child.name!r} (pid {child.pid}) {how}")


if __name__ == "__main__":
    main()
