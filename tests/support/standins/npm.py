"""An npm registry behind a CDN that sets a cookie on every response."""

import base64
import hashlib
import secrets

from support.standins.base import (
    StandIn,
    digests,
    gzipped,
    negotiated,
    payload,
    refusal,
    static,
    tarred,
    to_json,
)

ABBREVIATED = "application/vnd.npm.install-v1+json"


class NpmRegistry(StandIn):
    kind = "npm"

    def __init__(self):
        super().__init__()
        self._versions, self._tarballs = {}, {}

    def publish(self, name):
        """Publish a package, and a scoped one that it needs."""
        scoped = f"@campus/{name}-part"
        return self._add(name, {scoped: "^1.0.0"}) | self._add(scoped, {})

    def _add(self, name, dependencies):
        stem = name.rpartition("/")[2]
        files = {f"{stem}.bin": payload(f"npm {name}")}
        manifest = {"name": name, "version": "1.0.0", "dependencies": dependencies}
        members = files | {"package.json": to_json(manifest)}
        tarball = gzipped(tarred({f"package/{path}": data for path, data in members.items()}))
        path = f"/{name}/-/{stem}-1.0.0.tgz"
        self._tarballs[path] = tarball
        self._versions[name] = manifest | {
            "dist": {
                "tarball": self.url + path,
                "shasum": hashlib.sha1(tarball).hexdigest(),
                "integrity": "sha512-"
                + base64.b64encode(hashlib.sha512(tarball).digest()).decode(),
            }
        }
        return digests(files)

    def answer(self, request):
        response = self._answer(request)
        response.headers["Set_Cookie"] = f"visitor={secrets.token_hex(16)}; path=/; HttpOnly"
        return response

    def _answer(self, request):
        if request.path in self._tarballs:
            lifetime = "public, immutable, max-age=31557600"
            return static(request, self._tarballs[request.path], Cache_Control=lifetime)
        name = request.path[1:]
        # The slash of a scoped name must arrive escaped, as the client sent it.
        if name not in self._versions or "/" in request.target[1:]:
            return refusal(404, "Not found")
        document = {
            "name": name,
            "dist-tags": {"latest": "1.0.0"},
            "versions": {"1.0.0": self._versions[name]},
        }
        if request.accepts(ABBREVIATED):
            content_type = ABBREVIATED
        else:
            content_type = "application/json"
            document |= {"readme": "Random bytes", "time": {"1.0.0": "2024-01-01T00:00:00.000Z"}}
        lifetime = "public, max-age=300"
        return negotiated(request, to_json(document), content_type, Cache_Control=lifetime)
