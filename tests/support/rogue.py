"""A member that misbehaves: a real node, behind an address that alters what it uploads."""

import contextlib
from types import SimpleNamespace

from support.web import Origin, get


class Rogue(Origin):
    """`tricks` has, by target, a function of the request and of the node's honest reply."""

    def __init__(self, edge, name):
        super().__init__()
        self.tricks, self.routes = {}, _Everything(self._relay)
        self.node = edge.node(name, "--advertise", self.url.removeprefix("http://"))

    def _relay(self, request):
        headers = {name: value for name, value in request.headers.items() if name != "Host"}
        reply = get(SimpleNamespace(port=self.node.port), request.target, **headers)
        told = {name: value for name, value in reply.headers.items() if name != "Connection"}
        trick = self.tricks.get(request.target) if reply.status == 200 else None
        with contextlib.suppress(OSError):
            (trick or send)(request, reply.status, told, reply.body)


def send(request, status, headers, body):
    request.head(status, **{"Cache_Control": None} | headers)
    request.wfile.write(body)


class _Everything:
    def __init__(self, route):
        self._route = route

    def get(self, *_):
        return self._route
