"""A container registry with a token service and a storage host."""

import re
import secrets
from collections import defaultdict

from support.standins.base import (
    BASIC,
    Response,
    SignedLinks,
    StandIn,
    digests,
    gzipped,
    payload,
    sha256,
    static,
    tarred,
    to_json,
)

INDEX = "application/vnd.oci.image.index.v1+json"
MANIFEST = "application/vnd.oci.image.manifest.v1+json"
CONFIG = "application/vnd.oci.image.config.v1+json"
LAYER = "application/vnd.oci.image.layer.v1.tar+gzip"
PLATFORM = {"architecture": "amd64", "os": "linux"}
SERVICE = "registry.example.org"


class ImageRegistry(StandIn):
    """The image `name` is `team/name:latest`. `storage.bodies` has the blobs, by their SHA-256."""

    kind = "oci"

    def __init__(self):
        super().__init__()
        self._realm = self.add_host(self._issue_token) + "/token"
        self.storage = SignedLinks(self)
        self._manifests = defaultdict(dict)  # by repository and reference, the preferred first
        self._blobs, self._private, self._tokens = defaultdict(set), set(), {}

    def publish(self, name, layers=None):
        """Point the tag at an image with these layers. A layer's bytes follow from its name."""
        repository, layers = f"team/{name}", layers or [f"{name}-base", f"{name}-top"]
        config = PLATFORM | {
            "config": {},
            "rootfs": {
                "type": "layers",
                "diff_ids": [f"sha256:{sha256(tarred(_files(layer)))}" for layer in layers],
            },
        }
        image = {
            "config": self._add_blob(repository, CONFIG, to_json(config)),
            "layers": [self._add_blob(repository, LAYER, _packed(layer)) for layer in layers],
        }
        manifest = to_json({"schemaVersion": 2, "mediaType": MANIFEST} | image)
        listed = [_descriptor(MANIFEST, manifest) | {"platform": PLATFORM}]
        index = to_json({"schemaVersion": 2, "mediaType": INDEX, "manifests": listed})
        self._manifests[repository] |= {
            "latest": {INDEX: index, MANIFEST: manifest},
            f"sha256:{sha256(index)}": {INDEX: index},
            f"sha256:{sha256(manifest)}": {MANIFEST: manifest},
        }
        return digests({path: data for layer in layers for path, data in _files(layer).items()})

    def publish_private(self, name):
        self._private.add(f"team/{name}")
        return self.publish(name)

    def layer_digest(self, layer):
        return sha256(_packed(layer))

    def _add_blob(self, repository, media_type, blob):
        self.storage.bodies[sha256(blob)] = blob
        self._blobs[repository].add(f"sha256:{sha256(blob)}")
        return _descriptor(media_type, blob)

    def _issue_token(self, request):
        """Anybody gets a token, but only the owner's opens a private repository."""
        credentials = request.headers.get("Authorization")
        if credentials not in (None, BASIC):
            return _error(401, "UNAUTHORIZED")
        if request.query("service") != [SERVICE]:
            return _error(400, "UNSUPPORTED")
        wanted = {scope.split(":")[1] for scope in request.query("scope")}
        token = secrets.token_urlsafe(600)  # Real ones are signed claims, and at least as long.
        self._tokens[f"Bearer {token}"] = wanted if credentials else wanted - self._private
        body = to_json({"token": token, "access_token": token, "expires_in": 300})
        return Response(200, body, {"Content_Type": "application/json"})

    def answer(self, request):
        response = self._answer(request)
        response.headers["Docker_Distribution_API_Version"] = "registry/2.0"
        return response

    def _answer(self, request):
        granted = self._tokens.get(request.headers.get("Authorization"))
        challenge = f'Bearer realm="{self._realm}",service="{SERVICE}"'
        if request.path == "/v2/":
            if granted is None:
                return _error(401, "UNAUTHORIZED", WWW_Authenticate=challenge)
            return Response(200, b"{}", {"Content_Type": "application/json"})
        route = re.fullmatch(r"/v2/(.+)/(manifests|blobs)/([^/]+)", request.path)
        if not route:
            return _error(404, "UNSUPPORTED")
        repository, section, reference = route.groups()
        challenge += f',scope="repository:{repository}:pull"'
        if granted is None:
            return _error(401, "UNAUTHORIZED", WWW_Authenticate=challenge)
        if repository not in granted:
            challenge += ',error="insufficient_scope"'
            return _error(401, "UNAUTHORIZED", WWW_Authenticate=challenge)
        if section == "manifests":
            return self._manifest(request, self._manifests[repository].get(reference, {}))
        if reference not in self._blobs[repository]:
            return _error(404, "BLOB_UNKNOWN")
        link = self.storage.link(reference.removeprefix("sha256:"))
        # The redirect claims a far longer life than its link has.
        return Response(302, headers={"Location": link, "Cache_Control": "max-age=31536000"})

    def _manifest(self, request, forms):
        """The answer depends on `Accept`, though no `Vary` says so."""
        for media_type, body in forms.items():
            if request.accepts(media_type):
                digest = f"sha256:{sha256(body)}"
                return static(
                    request, body, media_type, ETag=f'"{digest}"', Docker_Content_Digest=digest
                )
        return _error(404, "MANIFEST_UNKNOWN")


def _files(layer):
    return {f"{layer}.bin": payload(f"layer {layer}")}


def _packed(layer):
    return gzipped(tarred(_files(layer)))


def _descriptor(media_type, body):
    return {"mediaType": media_type, "digest": f"sha256:{sha256(body)}", "size": len(body)}


def _error(status, code, **headers):
    body = to_json({"errors": [{"code": code, "message": code.lower().replace("_", " ")}]})
    return Response(status, body, {"Content_Type": "application/json"} | headers)
