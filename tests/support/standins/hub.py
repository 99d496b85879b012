"""A model hub, which keeps large files on a storage host and offers them by Xet too."""

import hashlib
import re
from collections import defaultdict
from urllib.parse import quote

from support.standins.base import (
    PASSWORD,
    Response,
    SignedLinks,
    StandIn,
    digests,
    payload,
    refusal,
    sha256,
    static,
    to_json,
)

XET_FILE_INFO = "application/vnd.xet-fileinfo+json"
JSON = "application/json; charset=utf-8"
FILES_PER_PAGE = 2
MODEL = r"(?P<model>team/[^/]+)"
REVISION = r"(?P<revision>[^/]+)"


class Hub(StandIn):
    """The model `name` is `team/name`, and its owner's token is `PASSWORD`.

    Xet is offered but not served. So a client that learns of it fails here, where in real life it
    would go past the cache.
    """

    kind = "huggingface"

    def __init__(self):
        super().__init__()
        self._storage = SignedLinks(self)
        self._commits, self._heads, self._private = defaultdict(dict), {}, set()
        self._routes = {
            rf"/api/models/{MODEL}(/revision/{REVISION})?": self._describe,
            rf"/api/models/{MODEL}/tree/{REVISION}": self._list,
            rf"/api/resolve-cache/models/{MODEL}/{REVISION}/(?P<path>.+)": self._small_file,
            rf"/{MODEL}/resolve/{REVISION}/(?P<path>.+)": self._resolve,
        }

    def publish(self, name, version=1):
        """Move `main` to a commit. Only `config.json` and `weights.bin` differ between versions."""
        files = {
            "config.json": to_json({"name": name, "version": version}),
            "weights.bin": payload(f"weights {name} {version}"),
            "onnx/model.bin": payload(f"onnx {name}"),
        }
        commit = hashlib.sha1(f"{name} {version}".encode()).hexdigest()
        self._storage.bodies |= {sha256(data): data for data in files.values()}
        self._commits[f"team/{name}"][commit] = files
        self._heads[f"team/{name}"] = commit
        return digests({path.rpartition("/")[2]: data for path, data in files.items()})

    def publish_private(self, name):
        self._private.add(f"team/{name}")
        return self.publish(name)

    def answer(self, request):
        for pattern, action in self._routes.items():
            if route := re.fullmatch(pattern, request.path):
                return self._answer(request, action, **route.groupdict())
        return refusal(404, "no such route")

    def _answer(self, request, action, model, revision, **file):
        is_owner = request.headers.get("Authorization") == f"Bearer {PASSWORD}"
        if model not in self._heads or (model in self._private and not is_owner):
            status = 404 if "Authorization" in request.headers else 401
            return refusal(status, "Repository not found", X_Error_Code="RepoNotFound")
        commit = self._heads[model] if revision in (None, "main") else revision
        if commit not in self._commits[model]:
            return refusal(404, "Revision not found", X_Error_Code="RevisionNotFound")
        if file and file["path"] not in self._commits[model][commit]:
            return refusal(
                404, "Entry not found", X_Error_Code="EntryNotFound", X_Repo_Commit=commit
            )
        return action(request, model, commit, **file)

    def _describe(self, request, model, commit):
        siblings = [{"rfilename": path} for path in self._commits[model][commit]]
        info = {"id": model, "sha": commit, "private": model in self._private, "siblings": siblings}
        return _api_page(request, info)

    def _list(self, request, model, commit):
        entries = [_entry(path, data) for path, data in self._commits[model][commit].items()]
        start = int("".join(request.query("cursor")) or 0)
        end, headers = start + FILES_PER_PAGE, {}
        if end < len(entries):
            query = f"expand=false&recursive=true&limit={FILES_PER_PAGE}&cursor={end}"
            headers["Link"] = f'<{self.url}{request.path}?{query}>; rel="next"'
        return _api_page(request, entries[start:end], **headers)

    def _resolve(self, request, model, commit, path):
        data = self._commits[model][commit][path]
        headers = {"X_Repo_Commit": commit, "Accept_Ranges": "bytes", "Vary": "Origin, Accept"}
        if not _is_large(path):
            tag = f'"{_git_id(data)}"'
            location = f"/api/resolve-cache/models/{model}/{commit}/{path}?etag={quote(tag)}"
            return Response(
                307, b"Redirecting", headers | {"X_Linked_ETag": tag, "Location": location}
            )
        token_url = f"{self.url}/api/models/{model}/xet-read-token/{commit}"
        headers |= {
            "X_Linked_ETag": f'"{sha256(data)}"',
            "X_Linked_Size": len(data),
            "X_Xet_Hash": _xet_hash(data),
            "Link": f'<{token_url}>; rel="xet-auth"',
        }
        if request.accepts(XET_FILE_INFO):
            info = to_json({"hash": _xet_hash(data), "refreshUrl": token_url, "size": len(data)})
            return Response(200, info, headers | {"Content_Type": XET_FILE_INFO})
        # `no-store` is about the link, which expires, and not about the file.
        redirect = {"Location": self._storage.link(sha256(data)), "Cache_Control": "no-store"}
        return Response(302, b"Redirecting", headers | redirect)

    def _small_file(self, request, model, commit, path):
        data = self._commits[model][commit][path]
        return static(request, data, "text/plain", ETag=f'"{_git_id(data)}"', X_Repo_Commit=commit)


def _api_page(request, value, **headers):
    body = to_json(value)
    return static(request, body, JSON, ETag=f'W/"{sha256(body)[:27]}"', Vary="Origin", **headers)


def _is_large(path):
    return path.endswith(".bin")


def _git_id(data):
    return hashlib.sha1(b"blob %d\0%s" % (len(data), data)).hexdigest()


def _xet_hash(data):
    return hashlib.blake2s(data).hexdigest()


def _entry(path, data):
    entry = {"type": "file", "oid": _git_id(data), "size": len(data)}
    if _is_large(path):
        entry["lfs"] = {"oid": sha256(data), "size": len(data), "pointerSize": 132}
        entry["xetHash"] = _xet_hash(data)
    return entry | {"path": path}
