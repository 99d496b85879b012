"""What a node with `--upstreams` answers itself: the page at /, and a container client's login."""

from html import escape

from aiohttp import web

from equicache._reports import layout, traffic
from equicache._reports.assemble import traffic_of
from equicache._serving.metrics import Meter
from equicache._serving.routing import registry
from equicache._serving.routing.router import UpstreamsRouter
from equicache._serving.routing.upstream import Upstream
from equicache._serving.server.pages import node_url

_TOKEN_S = 3600  # It is valid for ever, but a client must be told something.
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_REGISTRY_HEADERS = _HEADERS | {"Docker-Distribution-Api-Version": "registry/2.0"}


class OwnPages:
    """None of these needs an upstream, so they also work during an outage."""

    def __init__(self, name: str, router: UpstreamsRouter, meter: Meter) -> None:
        self._name, self._router, self._meter = name, router, meter

    def answer(self, request: web.BaseRequest) -> web.Response | None:
        """Return None if the request is for an upstream."""
        path = request.raw_path.partition("?")[0]
        is_login = path in ("/v2", registry.ROOT, registry.TOKEN_PATH) and self._router.registries
        if path != "/" and not is_login:
            return None
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, headers=_HEADERS | {"Allow": "GET, HEAD"})
        if path == "/":
            page = self._index(node_url(request))
            return web.Response(text=page, content_type="text/html", headers=_HEADERS)
        authorization = request.headers.get("Authorization")
        if path == registry.TOKEN_PATH:
            token = registry.token_for(authorization or "")
            grant = {"token": token, "access_token": token, "expires_in": _TOKEN_S}
            return web.json_response(grant, headers=_REGISTRY_HEADERS)
        if authorization is not None:
            return web.json_response({}, headers=_REGISTRY_HEADERS)
        challenge = f'Bearer realm="{node_url(request)}{registry.TOKEN_PATH}",service="equicache"'
        errors = {"errors": [{"code": "UNAUTHORIZED", "message": "get a token first"}]}
        headers = _REGISTRY_HEADERS | {"WWW-Authenticate": challenge}
        return web.json_response(errors, status=401, headers=headers)

    def _index(self, url: str) -> str:
        counts = {name: own.report() for name, own in self._meter.traffic.items()}
        own = {self._name: traffic_of(counts)}
        top = [
            layout.paragraphs(traffic.advice(own), "caution"),
            layout.paragraphs(["Give your client its line below, and it downloads through here."]),
        ]
        sections = [_settings(upstream, url) for upstream in self._router.upstreams]
        sections += map(layout.table, traffic.grids(own))
        return layout.document(self._name, "A cache for your downloads", top, sections)


def _settings(upstream: Upstream, node: str) -> str:
    url, host = node + upstream.mount, node.partition("://")[2]
    lines = [
        s.format(url=url, host=host, place=host + upstream.mount) for s in upstream.kind.settings
    ]
    if upstream.origin.prefix.endswith("/simple"):  # The upstream's URL is the Python index itself.
        lines = [line.replace(f"{url}/simple/", f"{url}/") for line in lines]
    content = layout.paragraphs([upstream.origin.url], "aside")
    content += "".join(f"<pre>{escape(line)}</pre>" for line in lines)
    if upstream.kind.is_registry and node.startswith("http://"):
        hint = (
            f"This node has no TLS. So Docker needs {host} among its insecure-registries, "
            "and skopeo needs --src-tls-verify=false."
        )
        content += layout.paragraphs([hint], "aside")
    return layout.section(upstream.name, content, wide=True)
