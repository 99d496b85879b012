"""Nodes with `--upstreams`, in front of plain stand-ins that each test scripts for itself."""

import contextlib
import hashlib
import itertools
import time

from support.processes import COMMAND, Lab, cli_json, eventually, free_port, listening, settled
from support.web import Origin, get


class Sites:
    """`home` is an upstream, `cdn` a host that it lists, and `stranger` one that it does not."""

    def __init__(self, lab):
        self.lab, self._origins, self._broker = lab, [], None
        self.home, self.cdn, self.stranger = self.origin(), self.origin(), self.origin()
        self._numbers = itertools.count()

    def close(self):
        for origin in self._origins:
            origin.shutdown()
            origin.server_close()

    def origin(self, tls=None):
        self._origins.append(Origin(tls))
        return self._origins[-1]

    @property
    def broker(self):
        self._broker = self._broker or self.lab.broker("embedded")
        return self._broker

    def table(self, name, kind="http", url=None, more=""):
        """Return an upstream for the file. By default it is `home`, and lists `cdn`."""
        place = f'url = "{url or self.home.url}"\nhosts = ["{self.cdn.url}"]'
        return f'[{name}]\nkind = "{kind}"\n{place}\n{more}\n'

    def node(self, name, tables, *arguments, member=False, capacity="200MiB"):
        folder, port, monitor = self.lab.folder, free_port(), free_port()
        file = folder / f"{name}-upstreams.toml"
        file.write_text(tables)
        node = self.lab.spawn(
            *(*COMMAND, "node", name, "--upstreams", file, "--capacity", capacity),
            *("--listen", f"127.0.0.1:{port}", "--metrics", f"127.0.0.1:{monitor}"),
            *("--state", folder / name, *arguments),
            *(("--broker", self.broker.url) if member else ()),
        )
        node.port, node.file, node.url = port, file, f"http://127.0.0.1:{port}"
        node.monitor = f"http://127.0.0.1:{monitor}"
        eventually(lambda: listening(monitor), "the node's start")
        return node

    def restart(self, node, tables):
        node.stop()
        node.file.write_text(tables)
        node.start()
        eventually(lambda: listening(node.port), "the node's restart")

    def group(self, **tables):
        """Each member also gets the upstream `probe`, which `told` needs."""
        nodes = [self.node(n, t + self.table("probe"), member=True) for n, t in tables.items()]
        settled(self.broker.url, tables)
        return nodes

    def told(self, holder, asker):
        """Return once `asker` knows all that `holder` has stored so far."""

        def probe():
            body = self.path().encode()
            path = serve(self.home, f"/blobs/{digest(body)}", body)
            get(holder, f"/probe{path}")
            time.sleep(0.2)
            return get(asker, f"/probe{path}").source == "peer"

        eventually(probe, "news of the store")

    def status(self):
        return cli_json("status", "--broker", self.broker.url, "--wait", 30)["nodes"]

    def path(self, ending=""):
        """Return a path that no other test has used."""
        return f"/object-{next(self._numbers)}{ending}"


def serve(origin, target, *arguments, **reply):
    origin.routes[target] = lambda request: request.reply(*arguments, **reply)
    return target


def redirect(origin, target, location, status=302, **headers):
    return serve(origin, target, b"", status, ranges=False, Location=location, **headers)


def digest(body):
    return f"sha256:{hashlib.sha256(body).hexdigest()}"


def why(reply):
    """Return the reason that Cache-Status gives for not caching, if any."""
    return reply.headers["Cache-Status"].partition("uncached=")[2].partition(";")[0] or None


@contextlib.contextmanager
def shared_sites(tmp_path_factory):
    with (
        contextlib.closing(Lab(tmp_path_factory.mktemp("sites"))) as lab,
        contextlib.closing(Sites(lab)) as sites,
    ):
        yield sites
