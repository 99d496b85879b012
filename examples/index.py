"""A Python index with one made-up wheel, to try `--upstreams` on: python index.py HOST PORT.

Like the public ones, it links to its files by whole URL, redirects to them, and sets a cookie.
"""

import io
import random
import sys
import zipfile

from aiohttp import web

FILE = "demo-1.0-py3-none-any.whl"


def make_wheel() -> bytes:
    wheel = io.BytesIO()
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("demo/data.bin", random.Random(0).randbytes(5_000_000))
        archive.writestr("demo-1.0.dist-info/RECORD", "")
        archive.writestr("demo-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any\n")
        metadata = "Metadata-Version: 2.1\nName: demo\nVersion: 1.0\n"
        archive.writestr("demo-1.0.dist-info/METADATA", metadata)
    return wheel.getvalue()


async def page(request: web.Request) -> web.Response:
    link = f'<!doctype html><a href="http://{request.host}/files/{FILE}">{FILE}</a>\n'
    return web.Response(text=link, content_type="text/html")


async def redirect(request: web.Request) -> web.Response:
    raise web.HTTPFound(f"/storage/{FILE}?signature={random.getrandbits(64)}")


async def download(request: web.Request) -> web.Response:
    print(f"sending {FILE}", flush=True)
    return web.Response(body=WHEEL, headers={"Set-Cookie": "visitor=1"})


WHEEL = make_wheel()
app = web.Application()
app.router.add_get("/simple/demo/", page)
app.router.add_get(f"/files/{FILE}", redirect)
app.router.add_get(f"/storage/{FILE}", download)
web.run_app(app, host=sys.argv[1], port=int(sys.argv[2]))
