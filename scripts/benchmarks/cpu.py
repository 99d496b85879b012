"""Processor time for a hit, a miss and a peer hit, beside nginx's.

Each contender is a pair of caches, the holder and the asker. A trial takes one body size, and
sends the same targets through three cases:

- miss: the holder fetches them from the origin, and stores them. It never has to evict.
- hit: the holder answers from its store.
- peer hit: the asker fetches them from the holder, and stores them. Both caches are counted.

The machine's speed varies, so the contenders take turns in short batches. Each one's clock runs
from the start of a case until shortly after its end, which includes its background work and the
little that it uses while idle. The client, the origin and the MQTT brokers are not counted.
"""

import contextlib
import ctypes
import itertools
import os
import re
import signal
import socket
import statistics
import tempfile
import time
import uuid
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import psutil

from support import tool
from support.processes import COMMAND, Lab, eventually, free_port, listening, settled

EQUICACHE, NGINX = "equicache", "nginx"
# Each round has a trial for each size, with new servers: two processes of one program can differ
# in speed. The contenders take turns to go first.
ROUNDS = 6
ATTEMPTS = 3  # at each trial
BACKGROUND_S = 0.6  # after a case, for housekeeping and checkpoints to finish

# What Cache-Status must be in each case. nginx is set up to put $upstream_cache_status there.
EQUICACHE_SOURCES = {
    "miss": r'"holder"; fwd=uri-miss; detail=origin',
    "hit": r'"holder"; hit; ttl=\d+',
    "peer hit": r'"holder"; hit, "asker"; fwd=uri-miss; detail=peer',
}
NGINX_SOURCES = {"miss": "MISS", "hit": "HIT", "peer hit": "HIT, MISS"}

REQUEST = (
    "GET {target} HTTP/1.1\r\n"
    "Host: static.example.org\r\n"
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0\r\n"
    "Accept: image/avif,image/webp,image/png,image/*;q=0.8,*/*;q=0.5\r\n"
    "Accept-Language: en-GB,en;q=0.5\r\n"
    "Accept-Encoding: gzip, deflate, br, zstd\r\n"
    "Referer: https://www.example.org/gallery\r\n"
    "X-Request-Id: {request_id}\r\n"
    "\r\n"
)


@dataclass(frozen=True)
class Workload:
    """The requests of a trial."""

    label: str
    body_bytes: int
    targets: int
    hits_per_target: int  # Hits are cheap, so it takes more of them to get a steady figure.
    batch: int  # requests in one contender's turn
    connections: int


# All four caches store every target, which takes at most 2 GiB of disk.
WORKLOADS = [
    Workload("4 KiB", 4 * 2**10, targets=2000, hits_per_target=4, batch=40, connections=4),
    Workload("200 KiB", 200 * 2**10, targets=2000, hits_per_target=1, batch=20, connections=4),
    Workload("64 MiB", 64 * 2**20, targets=6, hits_per_target=3, batch=2, connections=2),
]


class WrongResponseError(Exception):
    """A response was not the one that its case is meant to measure."""


@dataclass
class Server:
    """A running cache or origin."""

    pid: int
    port: int

    def processor_seconds(self):
        """Return the user and system time so far of each of its processes, by process id."""
        seconds = {}
        for process in (psutil.Process(self.pid), *psutil.Process(self.pid).children()):
            # This clock counts nanoseconds, and includes threads that have ended.
            clock = ctypes.c_int()
            if ctypes.CDLL(None).clock_getcpuclockid(process.pid, ctypes.byref(clock)) == 0:
                seconds[process.pid] = time.clock_gettime(clock.value)
        return seconds


@dataclass
class Contender:
    """Two caches of one kind, and the Cache-Status that they give in each case."""

    name: str
    holder: Server
    asker: Server
    sources: dict[str, str]

    def port(self, case):
        return self.asker.port if case == "peer hit" else self.holder.port

    def processor_seconds(self, case):
        seconds = self.holder.processor_seconds()
        if case == "peer hit":
            seconds |= self.asker.processor_seconds()
        return seconds


class Connection:
    """A kept-alive client connection that checks each response."""

    def __init__(self, port, body_bytes, source):
        self._socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self._reader = self._socket.makefile("rb")
        self._body_bytes, self._source = body_bytes, re.compile(source)
        self._buffer = memoryview(bytearray(min(body_bytes, 2**20)))

    def close(self):
        self._reader.close()
        self._socket.close()

    def get_all(self, targets):
        for target in targets:
            self._socket.sendall(REQUEST.format(target=target, request_id=uuid.uuid4()).encode())
            self._check_head(target)
            self._read_body(target)

    def _check_head(self, target):
        status_line, headers = self._reader.readline().decode().strip(), defaultdict(list)
        while line := self._reader.readline().decode().strip():
            name, _, value = line.partition(": ")
            headers[name.lower()].append(value)
        length, source = ", ".join(headers["content-length"]), ", ".join(headers["cache-status"])
        if not (
            status_line == "HTTP/1.1 200 OK"
            and length == str(self._body_bytes)
            and self._source.fullmatch(source)
        ):
            raise WrongResponseError(
                f"{target} got {status_line!r} with length {length} from {source!r}; "
                f"expected 200 with length {self._body_bytes} from {self._source.pattern!r}"
            )

    def _read_body(self, target):
        left = self._body_bytes
        while left:
            received = self._reader.readinto(self._buffer[:left])
            if not received:
                raise WrongResponseError(f"the body of {target} ended {left} bytes early")
            left -= received


def start_nginx(lab, cleanup, name, settings, location, core):
    """`settings` go in the `http` block, and `location` says how every path is answered."""
    home, port = lab.folder / name, free_port()
    home.mkdir()
    temporary_paths = "".join(
        f"{kind}_temp_path {home}/{kind};\n"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (home / "conf").write_text(
        f"""
        user root; daemon off; pid {home}/pid; error_log stderr; worker_processes 1;
        events {{}}
        http {{
            access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000;
            {temporary_paths}
            {settings}
            server {{ listen 127.0.0.1:{port}; location / {{ {location} }} }}
        }}
        """
    )
    process = lab.spawn("taskset", "-c", core, tool("nginx"), "-c", home / "conf", "-e", "stderr")
    cleanup.callback(process.stop, signal.SIGTERM)  # A kill would leave its worker running.
    eventually(lambda: listening(port), "nginx's start")
    return Server(process.popen.pid, port)


def start_origin(lab, cleanup, body_bytes, core):
    """Serve one file under any path. nginx adds an ETag and Last-Modified by itself."""
    (lab.folder / "body").write_bytes(os.urandom(body_bytes))
    location = f"""
        root {lab.folder}; try_files /body =404; default_type image/jpeg;
        add_header Cache-Control "public, max-age=86400";
        add_header Access-Control-Allow-Origin *;
        add_header X-Content-Type-Options nosniff;
    """
    return start_nginx(lab, cleanup, "origin", "", location, core)


def start_nginx_pair(lab, cleanup, origin, core):
    def start_cache(name, upstream):
        settings = f"""
            proxy_cache_path {lab.folder / name}/cache keys_zone=cache:8m max_size=4g
                inactive=1d use_temp_path=off;
            upstream next {{
                server 127.0.0.1:{upstream.port}; keepalive 16; keepalive_requests 100000000;
            }}
        """
        location = """
            proxy_pass http://next; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_cache cache; add_header Cache-Status $upstream_cache_status;
        """
        return start_nginx(lab, cleanup, name, settings, location, core)

    holder = start_cache("nginx-holder", origin)
    return Contender(NGINX, holder, start_cache("nginx-asker", holder), NGINX_SOURCES)


def start_equicache_pair(lab, environment, origin, core):
    broker, scenario = lab.broker("mosquitto"), lab.scenario("")

    def start_node(node):
        port = free_port()
        process = lab.spawn(
            *("taskset", "-c", core, *COMMAND, "node", node),
            *("--scenario", scenario, "--broker", broker.url, "--capacity", "4GiB"),
            *("--origin", f"http://127.0.0.1:{origin.port}", "--listen", f"127.0.0.1:{port}"),
            *("--state", lab.folder / node),
            env=environment,
        )
        return Server(process.popen.pid, port)

    holder, asker = start_node("holder"), start_node("asker")
    settled(broker.url, ["holder", "asker"])
    return Contender(EQUICACHE, holder, asker, EQUICACHE_SOURCES)


def measure_case(contenders, case, workload, targets):
    """Request `targets` from each contender, and return its processor seconds per request."""
    with contextlib.ExitStack() as cleanup:
        threads = cleanup.enter_context(ThreadPoolExecutor(workload.connections))
        connections = defaultdict(list)
        for contender in contenders:
            for _ in range(workload.connections):
                port, source = contender.port(case), contender.sources[case]
                connection = Connection(port, workload.body_bytes, source)
                cleanup.callback(connection.close)
                connections[contender.name].append(connection)

        before = {contender.name: contender.processor_seconds(case) for contender in contenders}
        for turn, first in enumerate(range(0, len(targets), workload.batch)):
            batch = targets[first : first + workload.batch]
            shares = [batch[n :: workload.connections] for n in range(workload.connections)]
            for contender in rotated(contenders, turn):
                list(threads.map(Connection.get_all, connections[contender.name], shares))
        time.sleep(BACKGROUND_S)

        per_request = {}
        for contender in contenders:
            start, end = before[contender.name], contender.processor_seconds(case)
            used = sum(seconds - start.get(pid, 0) for pid, seconds in end.items())
            per_request[contender.name] = used / len(targets)
        return per_request


def trial(folder, workload, round_number, cores):
    """Start new servers, and return the seconds per request by case and contender."""
    cache_core, client_core = cores
    with contextlib.ExitStack() as cleanup:
        lab = Lab(Path(cleanup.enter_context(tempfile.TemporaryDirectory(dir=folder))), fork=False)
        cleanup.callback(lab.close)
        origin = start_origin(lab, cleanup, workload.body_bytes, client_core)
        environment = os.environ | {"PYTHONHASHSEED": str(round_number)}
        contenders = [
            start_nginx_pair(lab, cleanup, origin, cache_core),
            start_equicache_pair(lab, environment, origin, cache_core),
        ]
        contenders = rotated(contenders, round_number)

        # One batch that is not counted loads the code of each case, and connects the servers.
        warm_up = [f"/images/warm-up/{number}.jpg" for number in range(workload.batch)]
        for case in ("miss", "hit", "peer hit"):
            measure_case(contenders, case, workload, warm_up)

        targets = [f"/images/gallery/{number}.jpg" for number in range(workload.targets)]
        cases = {"miss": targets, "hit": targets * workload.hits_per_target, "peer hit": targets}
        return {case: measure_case(contenders, case, workload, cases[case]) for case in cases}


def rotated(items, steps):
    steps %= len(items)
    return items[steps:] + items[:steps]


def valid_trial(*arguments):
    """Repeat a trial that got a wrong response, as when a stalled peer's request went elsewhere."""
    for _ in range(ATTEMPTS):
        try:
            return trial(*arguments)
        except WrongResponseError as error:
            print(f"trial discarded: {error}", flush=True)
    raise SystemExit(f"failed: {ATTEMPTS} trials in a row got a wrong response")


def print_table(results):
    """`results` has, for each case and size, a list of each round's seconds by contender."""
    print("microseconds of processor time per request; ratios are median (range) over the rounds")
    row = "{:<18}{:>10}{:>10}   {}".format
    print(row("case", EQUICACHE, NGINX, f"{EQUICACHE} / {NGINX}"))
    for case, workload in itertools.product(("hit", "miss", "peer hit"), WORKLOADS):
        rounds, cells = results[case, workload], []
        for name in (EQUICACHE, NGINX):
            cells.append(f"{1e6 * statistics.median(seconds[name] for seconds in rounds):,.1f}")
        ratios = sorted(seconds[EQUICACHE] / seconds[NGINX] for seconds in rounds)
        cells.append(f"{statistics.median(ratios):.3f} ({ratios[0]:.3f} to {ratios[-1]:.3f})")
        print(row(f"{case}, {workload.label}", *cells))


def cpu(lab, rounds=ROUNDS):
    # The caches share one core. The client, the origin and the brokers get another.
    allowed = os.sched_getaffinity(0)
    cache_core, client_core = min(allowed), max(allowed)
    os.sched_setaffinity(0, {client_core})
    results = defaultdict(list)
    try:
        for round_number, workload in itertools.product(range(rounds), WORKLOADS):
            cores = (cache_core, client_core)
            cases = valid_trial(lab.folder, workload, round_number, cores)
            for case, seconds in cases.items():
                results[case, workload].append(seconds)
    finally:
        os.sched_setaffinity(0, allowed)
    print_table(results)
