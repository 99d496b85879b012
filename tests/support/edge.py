"""Serving nodes in front of the stand-in origin."""

import contextlib
import hashlib
import itertools
import threading
import time

from support.processes import PATIENCE_S, Lab, eventually, free_port, listening, settled
from support.web import Origin, body_of, get


class Edge:
    def __init__(self, lab):
        self.lab, self.origin, self.broker = lab, Origin(), lab.broker("embedded")
        self._probes = itertools.count()
        self._targets = itertools.count()

    def close(self):
        self.origin.shutdown()
        self.origin.server_close()

    def node(self, name, *arguments, capacity=100, rules="", wait=True, origin=None, **options):
        port, state = free_port(), self.lab.folder / name
        serving = [
            "--origin",
            origin or self.origin.url,
            "--listen",
            f"127.0.0.1:{port}",
            "--state",
            state,
        ]
        scenario = self.lab.scenario(rules, f"{name}.toml")
        node = self.lab.node(
            name, scenario, self.broker.url, "--capacity", capacity, *serving, *arguments, **options
        )
        node.port, node.objects = port, state / "objects"
        node.bodies = node.objects / "bodies"
        eventually(lambda: not wait or listening(port), "the node's start")
        monitor = int(node.monitor.rpartition(":")[2])  # This port opens a moment later.
        eventually(lambda: not wait or listening(monitor) or node.popen.poll() is not None)
        return node

    def route(self, target, *arguments, **reply):
        self.origin.routes[target] = lambda request: request.reply(*arguments, **reply)
        return target

    def new_target(self, *arguments, **reply):
        """Route a target that no other test has used."""
        return self.route(f"/target-{next(self._targets)}", *arguments, **reply)

    def answer(self, target, function):
        self.origin.routes[target] = function
        return target

    def hold(self, target):
        """Keep the origin from answering for a routed target until the returned event is set."""
        route, release = self.origin.routes[target], threading.Event()
        self.answer(target, lambda request: (release.wait(PATIENCE_S), route(request)))
        return release

    def group(self, names, **options):
        nodes = [self.node(name, **options) for name in names]
        settled(self.broker.url, names)
        return nodes

    def told(self, holder, asker):
        """Return once `asker` knows all that `holder` has stored so far."""

        def probe():
            target = f"/probe-{next(self._probes)}"
            self.route(target, X_Checksum_Sha256=hashlib.sha256(body_of(target)).hexdigest())
            get(holder, target)
            time.sleep(0.3)
            return get(asker, target).source == "peer"

        eventually(probe, "news of the store")


@contextlib.contextmanager
def shared_edge(tmp_path_factory):
    """An origin and a broker, for a fixture whose nodes serve many tests."""
    with (
        contextlib.closing(Lab(tmp_path_factory.mktemp("edge"))) as lab,
        contextlib.closing(Edge(lab)) as edge,
    ):
        yield edge
