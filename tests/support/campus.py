"""Nodes with `--upstreams`, in front of the stand-ins."""

import itertools
import json
import signal
import time

from support.processes import COMMAND, eventually, free_port, listening, settled
from support.standins import Archive, Channels, Hub, ImageRegistry, NpmRegistry, PythonIndex
from support.web import Origin, get


def upstreams_file(tables):
    """Return the TOML for a mapping of names to tables, whose `rules` are lists of tables."""
    lines = []
    for name, table in tables.items():
        lines += [f"[{name}]", *_pairs({k: v for k, v in table.items() if k != "rules"})]
        for rule in table.get("rules", []):
            lines += [f"[[{name}.rules]]", *_pairs(rule)]
    return "\n".join(lines) + "\n"


def _pairs(table):
    return [f"{key} = {json.dumps(value)}" for key, value in table.items()]


def start_node(lab, name, tables, *arguments):
    """Start a node without waiting for it. `node.url(UPSTREAM)` is what a client is given."""
    port, file = free_port(), lab.folder / f"{name}-upstreams.toml"
    file.write_text(upstreams_file(tables))
    serving = ["--upstreams", file, "--listen", f"127.0.0.1:{port}", "--capacity", "1GiB"]
    node = lab.spawn(*COMMAND, "node", name, *serving, "--state", lab.folder / name, *arguments)
    node.port, node.url = port, lambda upstream: f"http://127.0.0.1:{port}/{upstream}"
    return node


def started(node):
    eventually(lambda: listening(node.port) or node.popen.poll() is not None, "the node's start")
    assert node.popen.poll() is None, node.log
    return node


def restart(node):
    node.stop(signal.SIGTERM)
    node.start()
    started(node)


class Campus:
    """A stand-in of each kind, and the group of nodes `a` and `b`.

    `standins` has the names that `a` gives its upstreams. At `b` each name starts with `b-`.
    The archive `mirrored` is a mirror of `debian` to which `b` goes in its place.
    """

    def __init__(self, lab):
        self.lab, self._origin, self._probes = lab, Origin(), itertools.count()
        self.standins = {
            "debian": Archive(),
            "security": Archive(),
            "python": PythonIndex(),
            "npm": NpmRegistry(),
            "conda": Channels(),
            "images": ImageRegistry(),
            "models": Hub(),
            "mirrored": Archive(),
        }
        self.mirror = Archive(original=self.standins["mirrored"])
        ours = self.tables() | {"probes": {"url": self._origin.url}}
        theirs = {f"b-{name}": table for name, table in ours.items()}
        theirs["b-mirrored"] = {
            "kind": "apt",
            "url": self.mirror.url,
            "mirror_of": self.standins["mirrored"].url,
        }
        broker = lab.broker("embedded")
        self.a = start_node(lab, "a", ours, "--broker", broker.url)
        self.b = start_node(lab, "b", theirs, "--broker", broker.url)
        started(self.a)
        started(self.b)
        settled(broker.url, "ab")

    def close(self):
        for standin in (*self.standins.values(), self.mirror):
            standin.close()
        self._origin.shutdown()
        self._origin.server_close()

    def tables(self, **more):
        """Return an upstream for each stand-in, with these keys added to each."""
        return {
            name: {"kind": standin.kind, "url": standin.url, "hosts": standin.hosts} | more
            for name, standin in self.standins.items()
        }

    def upstream_bytes(self, client, name):
        """Publish a package. Return what a direct fetch costs, and one through `a` and then `b`."""
        standin, folder = self.standins[client.upstream], self.lab.folder
        files, before = standin.publish(name), standin.sent
        assert client.direct(folder, standin.url, name) == files
        direct = standin.sent - before
        assert client.fetch(folder, self.a.url(client.upstream), name) == files
        self.told()
        assert client.fetch(folder, self.b.url(f"b-{client.upstream}"), name) == files
        return direct, standin.sent - before - direct

    def told(self):
        """Return once `b` knows all that `a` has stored so far."""

        def probe():
            target = f"probes/{next(self._probes)}"
            get(self.a, f"/{target}")
            time.sleep(0.3)
            return get(self.b, f"/b-{target}").source == "peer"

        eventually(probe, "news of the store")
