"""The soak's clients, faults and final checks.

The seed fixes the objects, the faults and each thread's choices, but not how they interleave. So a
failure may take several runs of its seed to come back.
"""

import contextlib
import http.client
import random
import signal
import threading
import time
from collections import Counter

from support.edge import Edge
from support.large import SLICE
from support.line import node_behind_line
from support.processes import cli, eventually, listening, metrics, settled
from support.soak.model import Model, Versioned, acknowledgers, check
from support.web import Reply, begin, get

NAMES = "abc"
CLIENTS = 6
RULES = "[costs]\nlocal = 0\nremote = 1\norigin = 10\nper = 'byte'"
CAPACITY = "12MiB"  # about half of all the objects
SIZES = [1, 300, 5_000, 20_000, 2**16, 100_000, 300_000, 10**6] * 3
SIZES += [SLICE - 1, SLICE + 50_000, 2 * SLICE, 5 * 10**6, 7 * 10**6]
KINDS = [{}] * 6 + [
    {"Cache_Control": "max-age=1"},
    {"Cache_Control": "no-cache"},
    {"validator": None},
    {"ranges": False},
]
FREEZES_S = [0.7, 2, 6]  # After about 5 s, the group removes the node.
DELAYS_S = [0, 0.02, 0.15]
RATES = [125_000, 1_250_000, 12_500_000]
# A node that was away catches up within about 2 s. The wait for that is counted in answers of the
# nodes, so that a busy machine stretches it.
CATCH_UP_POLLS, POLL_S = 16, 0.2


def soak(lab, seconds, seed):
    """Play whole rounds of faults until the time is up. Return a count of what happened."""
    try:
        with contextlib.ExitStack() as stack:
            edge = stack.enter_context(contextlib.closing(Edge(lab)))
            nodes = {}
            for name in NAMES:
                nodes[name] = node_behind_line(edge, name, capacity=CAPACITY, rules=RULES)
                stack.callback(nodes[name].line.close)
            return Soak(edge, nodes, seed).run(seconds)
    except BaseException as error:
        error.add_note(f"The seed was {seed}. To repeat: scripts/soak {seconds:g} {seed}")
        raise


class Soak:
    """The calling thread makes the faults. Others request, change and purge the objects."""

    def __init__(self, edge, nodes, seed):
        self._edge, self._nodes, self._seed = edge, nodes, seed
        self._random, self._model = random.Random(seed), Model(NAMES)
        self._items = [
            Versioned(edge.origin, f"/{number % 7}/{number}", size, **self._random.choice(KINDS))
            for number, size in enumerate(SIZES)
        ]
        # Each changes only during one fault of a round, so no later invalidation hides a missed one.
        self._witnesses = [Versioned(edge.origin, f"/witness/{n}", 1000) for n in range(3)]
        self._lives = Counter()  # It grows at each kill and each restart: odd while a node is down.
        self._frozen = set()
        self._tally, self._counting = Counter(), threading.Lock()
        self._failures, self._stop = [], threading.Event()
        self._started = time.monotonic()

    def run(self, seconds):
        settled(self._edge.broker.url, NAMES)
        self._started = time.monotonic()
        with self._traffic():
            self._play_round()
            while time.monotonic() < self._started + seconds:
                self._play_round()
        self._say(", ".join(f"{what}: {count:,}" for what, count in sorted(self._tally.items())))
        self._check_group()
        return self._tally

    # Traffic

    @contextlib.contextmanager
    def _traffic(self):
        steps = [self._request] * CLIENTS + [self._change, self._purge]
        threads = [threading.Thread(target=self._repeat, args=pair) for pair in enumerate(steps)]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            self._stop.set()
            for thread in threads:
                thread.join()
        self._pause(0)

    def _repeat(self, number, step):
        choices = random.Random(f"{self._seed} {number}")
        try:
            while not self._stop.is_set():
                step(choices)
        except Exception as error:
            self._say(f"FAILED: {error!r}")
            self._failures.append(error)
            self._stop.set()

    def _request(self, choices):
        time.sleep(choices.uniform(0, 0.08))
        name, item = choices.choice(NAMES), choices.choice(self._items)
        ranges = _some_ranges(choices, item.size)
        if self._is_up(name):  # Otherwise all the clients would soon be waiting for a frozen node.
            self._get(name, item, ranges)

    def _get(self, name, item, ranges=()):
        life, request = self._lives[name], self._model.request(name, item, ranges)
        reply, error = _receive(self._nodes[name], request)
        try:
            assert not isinstance(error, TimeoutError), "the node kept the client waiting"
            killed = self._was_killed(name, life)
            self._count(check(request, reply, complete=error is None, killed=killed))
        except AssertionError as failure:
            failure.add_note(f"{request}; the origin has version {item.version}; error: {error!r}")
            failure.add_note(str(reply.headers) if reply else "There were no headers.")
            raise

    def _get_everywhere(self, items):
        for name in filter(self._is_up, NAMES):
            for item in items:
                self._get(name, item)

    def _change(self, choices):
        """Change an object at the origin, and half of the time tell a node by a POST."""
        time.sleep(choices.uniform(0, 0.4))
        name, item = choices.choice(NAMES), choices.choice(self._items)
        item.change()
        self._count("changes")
        if choices.random() < 0.5 and self._is_up(name):
            self._post(name, item)

    def _post(self, name, item):
        life, versions = self._lives[name], {item.target: item.version}
        try:
            status = get(self._nodes[name], item.target, "POST").status
        except (OSError, http.client.HTTPException):
            if not self._was_killed(name, life):
                raise
        else:
            assert status == 204, f"POST {item.target} at {name}: status {status}"
            self._model.invalidated(versions, [name])
            self._count("POSTs")

    def _purge(self, choices):
        self._stop.wait(choices.uniform(0.3, 1.5))
        if choices.random() < 0.3:
            prefix = f"/{choices.randrange(7)}/"
            items = [item for item in self._items if item.target.startswith(prefix)]
            arguments = [prefix, "--prefix"]
        else:
            items = choices.sample(self._items, 4)
            arguments = [item.target for item in items]
        for item in items:
            item.change()
        versions = {item.target: item.version for item in items}
        done = cli("purge", *arguments, "--broker", self._edge.broker.url, check=None)
        names = acknowledgers(done)
        self._model.invalidated(versions, names)
        self._count(f"purges acknowledged by {len(names)}")
        self._say(f"purged {versions} at {', '.join(names) or 'no node'}")

    def _is_up(self, name):
        return self._lives[name] % 2 == 0 and name not in self._frozen

    def _was_killed(self, name, life):
        return life % 2 == 1 or self._lives[name] != life

    # Faults

    def _play_round(self):
        """Make each kind of fault once, some of them together. Then let the group recover."""
        choices = self._random
        faults = [self._killed, self._freezing, self._without_broker]
        choices.shuffle(faults)
        names = choices.sample(NAMES, len(faults))  # No node has two faults at once.
        spared = names[faults.index(self._without_broker)]
        self._pause(1)
        with self._slow(choices.choice(NAMES)), contextlib.ExitStack() as under_way:
            for fault, name, witness in zip(faults, names, self._witnesses, strict=True):
                self._pause(choices.uniform(0.5, 1.5))
                self._get_everywhere([witness])
                under_way.enter_context(fault(name))
                witness.change()
                self._post(spared, witness)
                if choices.random() < 0.7:
                    under_way.close()
        self._catch_up()
        self._get_everywhere(self._witnesses)
        self._pause(1)
        self._edge.origin.seen.clear()  # It would grow without limit.

    @contextlib.contextmanager
    def _killed(self, name):
        node = self._nodes[name]
        self._say(f"killing {name}")
        self._lives[name] += 1
        node.stop()
        self._pause(self._random.uniform(0.2, 2))
        yield
        node.start()
        eventually(lambda: listening(node.port), f"the restart of {name}")
        self._lives[name] += 1
        self._say(f"{name} has restarted")

    @contextlib.contextmanager
    def _freezing(self, name):
        self._say(f"freezing {name}")
        self._frozen.add(name)
        self._nodes[name].send(signal.SIGSTOP)
        try:
            self._pause(self._random.choice(FREEZES_S))
            yield
        finally:
            self._nodes[name].send(signal.SIGCONT)
            self._frozen.remove(name)
            self._say(f"{name} has thawed")

    @contextlib.contextmanager
    def _without_broker(self, _):
        broker = self._edge.broker
        self._say("killing the broker")
        broker.stop()
        self._pause(self._random.uniform(0.2, 2))
        yield
        broker.start()
        eventually(lambda: listening(broker.port), "the broker's restart")
        self._say("the broker has restarted")

    @contextlib.contextmanager
    def _slow(self, name):
        line = self._nodes[name].line
        line.delay, line.rate = self._random.choice(DELAYS_S), self._random.choice(RATES)
        self._say(
            f"the line to {name} has {line.rate:,} bytes a second and {line.delay} s of delay"
        )
        try:
            yield
        finally:
            line.delay, line.rate = 0, None

    def _catch_up(self):
        """Wait until every node must know the invalidations that any has acknowledged so far."""
        versions, in_a_row = self._model.acknowledged(), 0

        def has_been_together():
            nonlocal in_a_row
            self._pause(POLL_S)
            members = [metrics(node).get("members") for node in self._nodes.values()]
            in_a_row = in_a_row + 1 if members == [len(NAMES)] * len(NAMES) else 0
            return in_a_row >= CATCH_UP_POLLS

        eventually(has_been_together, "the group's recovery")
        self._model.invalidated(versions, NAMES)
        self._say(f"the group has recovered; {self._tally.total():,} events so far")

    # The end

    def _check_group(self):
        settled(self._edge.broker.url, NAMES)
        self._get_everywhere(self._items)
        for name, node in self._nodes.items():
            log = node.log  # of all its starts
            assert "Traceback" not in log, f"{name} has logged a traceback:\n{log}"
            distrust = [line for line in log.splitlines() if "no longer relying on" in line]
            assert not distrust, f"{name} has distrusted an honest peer: {distrust}"
        a, b, c = self._nodes.values()
        for holder, asker in ((a, b), (b, c), (c, a)):
            self._edge.told(holder, asker)

    def _pause(self, seconds):
        """Wait, but raise the first failure of another thread at once."""
        if self._stop.wait(seconds) and self._failures:
            raise self._failures[0]

    def _count(self, what):
        with self._counting:
            self._tally[what] += 1

    def _say(self, text):
        print(f"{time.monotonic() - self._started:7.1f} s  {text}\n", end="", flush=True)


def _some_ranges(choices, size):
    """Return no range half of the time, or else any form of the header."""
    first, last = sorted(choices.randrange(size) for _ in range(2))
    short = (first, min(last, first + 1000))
    forms = [[(first, last)], [short], [(first, None)], [(None, last + 1)]]
    if short[1] < last:
        forms.append([(last, min(size - 1, last + 1000)), short])
    return choices.choice(forms) if choices.random() < 0.5 else []


def _receive(node, request):
    """Return as much of the response as came, and the error that ended it, if any."""
    response, pieces, error = None, [], None
    try:
        with contextlib.closing(begin(node, request.item.target, **request.headers)) as connection:
            response = connection.getresponse()
            while piece := response.read1(2**20):
                pieces.append(piece)
            if response.length:
                raise http.client.IncompleteRead(b"", response.length)
    except (OSError, http.client.HTTPException) as caught:
        error = caught
    if response is None:
        return None, error
    return Reply(response.status, response.headers, b"".join(pieces)), error
