"""A small origin to try serving nodes on: python origin.py HOST PORT."""

import sys

from aiohttp import web


async def page(request: web.Request) -> web.Response:
    text = f"This is {request.raw_path}, from the origin.\n"
    return web.Response(text=text, headers={"Cache-Control": "max-age=600"})


app = web.Application()
app.router.add_get("/{path:.*}", page)
web.run_app(app, host=sys.argv[1], port=int(sys.argv[2]))
