"""The answers to a request that must go no further."""

from aiohttp import web

from equicache._serving.http import fields, requests

_ALLOW = "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS, TRACE"


def answer_itself(request: web.BaseRequest, cache_status: str) -> web.Response:
    """Answer an OPTIONS or a TRACE that has `Max-Forwards: 0` (RFC 9110, 9.3.7 and 9.3.8)."""
    headers = {"Cache-Status": cache_status, "Cache-Control": "no-store"}
    if request.method == "OPTIONS":
        return web.Response(headers=headers | {"Allow": _ALLOW})
    secrets = [*requests.CREDENTIALS, *map(str.lower, requests.api_keys(request.headers))]
    lines = [f"TRACE {request.raw_path} HTTP/{request.version.major}.{request.version.minor}"]
    lines += [f"{name}: {value}" for name, value in fields.end_to_end(request.headers, secrets)]
    headers |= {"Content-Type": "message/http", "X-Content-Type-Options": "nosniff"}
    return web.Response(body="\r\n".join([*lines, "", ""]).encode(), headers=headers)
