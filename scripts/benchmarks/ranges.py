"""Large files that are read by ranges: the origin's bytes beside nginx's, and a node's memory."""

import contextlib
import itertools
import shutil
import signal
import time
from dataclasses import dataclass
from functools import partial

import pytest

from benchmarks import rivals
from benchmarks.measure import peak_bytes
from support import clients
from support.processes import settled
from support.sites import Sites
from support.standins import FileServer, PythonIndex
from support.standins.base import sha256
from support.web import get

MIB, GIB = 2**20, 2**30
FILE_BYTES = 43_000_000  # Neither its end, its half nor an eighth falls on the edge of a slice.
WHEEL_BYTES = 31_000_000
PACE_BYTES_PER_S = 8 * MIB
CAPACITY_BYTES = 2 * GIB  # Nothing is evicted.
SETTLING_S = 1
NGINX_SLICES = ["1m", "2m"]

LARGE_BYTES, SMALL_BYTES, RANGE_BYTES = 4 * GIB, 64 * MIB, 8 * MIB


@dataclass
class Route:
    """A way to the stand-ins: the URLs that a client is given for each."""

    files: str
    python: str


class Downloads:
    """Each method takes a new file through the routes in turn, and returns its cost in bodies."""

    def __init__(self, folder, server, index):
        self._folder, self._server, self._index = folder, server, index
        self._numbers = itertools.count()

    def first_byte(self, routes):
        client = partial(clients.curl_range, span=range(1))
        return self._file(client, routes, wanted=lambda file: sha256(file.read(0, 1)))

    def whole(self, client, routes, bytes_per_s=None):
        return self._file(client, routes, lambda file: file.sha256, bytes_per_s)

    def uv_compile(self, routes):
        name, before = f"large{next(self._numbers)}", self._index.sent
        self._index.publish_large(name, WHEEL_BYTES)
        for route in routes:
            pinned = clients.uv_compile(self._folder, route.python, name)
            assert pinned == [f"{name}==1.0", f"{name}-small==1.0"], pinned
            time.sleep(SETTLING_S)  # A cache may go on fetching after its client left.
        return (self._index.sent - before) / WHEEL_BYTES

    def _file(self, client, routes, wanted, bytes_per_s=None):
        file = self._server.add(f"file-{next(self._numbers)}.bin", FILE_BYTES, bytes_per_s)
        for route in routes:
            assert client(self._folder, route.files, file) == wanted(file), route
            self._server.wait_until_quiet()
        return file.sent / file.size


def ranges(lab):
    with contextlib.ExitStack() as stack:
        server, index, sites = (
            stack.enter_context(contextlib.closing(thing))
            for thing in (FileServer(), PythonIndex(), Sites(lab))
        )
        tables = sites.table("files", url=server.url) + sites.table("python", "pypi", index.url)
        tables += sites.table("probe")  # for `told`
        a, b = (
            sites.node(name, tables, member=True, capacity=f"{CAPACITY_BYTES}B") for name in "ab"
        )
        settled(sites.broker.url, "ab")
        at_a, at_b = (Route(f"{node.url}/files", f"{node.url}/python") for node in (a, b))

        def a_then_b():
            yield at_a
            sites.told(a, b)
            yield at_b

        def nginx(origin, size):
            process, _, [cache] = rivals.nginx(
                lab, origin.url, 1, CAPACITY_BYTES, routed=False, settings=rivals.slicing(size)
            )
            stack.callback(process.stop, signal.SIGTERM)
            return f"http://127.0.0.1:{cache.port}"

        columns = {
            "direct": partial(iter, [Route(server.url, index.url)]),
            "one node": partial(iter, [at_a]),
            "A then B": a_then_b,
        }
        for size in NGINX_SLICES:
            columns[f"nginx {size}"] = partial(
                iter, [Route(nginx(server, size), nginx(index, size))]
            )

        downloads = Downloads(lab.folder, server, index)
        rows = {
            "bytes=0-0": downloads.first_byte,
            "aria2, 8 connections": partial(downloads.whole, clients.aria2),
            "  from a paced origin": partial(
                downloads.whole, clients.aria2, bytes_per_s=PACE_BYTES_PER_S
            ),
            "curl -C, from half": partial(downloads.whole, clients.curl_resume),
            "uv pip compile": downloads.uv_compile,
            "boto3 download_file": partial(downloads.whole, clients.boto3_download),
        }
        print(f"{'client':<22}" + "".join(f"{label:>10}" for label in columns))
        for label, cost in rows.items():
            try:
                figures = "".join(f"{cost(routes()):>10.3f}" for routes in columns.values())
            except pytest.skip.Exception as reason:
                figures = f"  skipped: {reason}"
            print(f"{label:<22}{figures}", flush=True)
    print(
        f"Each is the origin's bytes over the file's size: {FILE_BYTES / 1e6:.0f} MB, or {WHEEL_BYTES / 1e6:.0f} MB for uv's wheel."
        f" Every cache starts without the file. The pace is {PACE_BYTES_PER_S // MIB} MiB/s for each connection."
    )


def memory(lab):
    for label, capacity in (
        ("a sixteenth of it", LARGE_BYTES // 16),
        ("all of it", 2 * LARGE_BYTES),
    ):
        baseline, _ = _read_by_ranges(lab, SMALL_BYTES, capacity)
        peak, bodies = _read_by_ranges(lab, LARGE_BYTES, capacity)
        print(
            f"a {LARGE_BYTES / GIB:g} GiB object, read twice by ranges through a cache with room for {label}: "
            f"{peak / baseline:.2f} times the peak memory of a {SMALL_BYTES // MIB} MiB one "
            f"({peak / 1e6:.0f} MB; the origin sent {bodies:.2f} bodies)",
            flush=True,
        )


def _read_by_ranges(lab, size, capacity):
    """Return the peak memory of a new node, and the origin's bytes over the object's size."""
    with contextlib.closing(FileServer()) as server, contextlib.closing(Sites(lab)) as sites:
        file, name = server.add("large.bin", size), f"node-{size}-{capacity}"
        node = sites.node(name, sites.table("files", url=server.url), capacity=f"{capacity}B")
        for _ in range(2):
            for start in range(0, size, RANGE_BYTES):
                stop = min(start + RANGE_BYTES, size)
                reply = get(node, f"/files{file.path}", Range=f"bytes={start}-{stop - 1}")
                assert reply.status == 206 and reply.body == file.read(start, stop), start
        server.wait_until_quiet()
        peak = peak_bytes(node.popen.pid)
        node.stop()
    shutil.rmtree(lab.folder / name)
    return peak, file.sent / size
