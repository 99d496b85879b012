"""A Python package index (PEP 503, 658 and 691), with most files on a second host."""

import hashlib
from dataclasses import dataclass

from support.standins.base import (
    BASIC,
    PAYLOAD_BYTES,
    StandIn,
    digests,
    negotiated,
    payload,
    refusal,
    sha256,
    static,
    to_json,
    zipped,
)

JSON = "application/vnd.pypi.simple.v1+json"
FOR_EVER = "max-age=365000000, immutable, public"


@dataclass
class Project:
    """A project with one wheel. `metadata` is None if the index does not serve it apart."""

    name: str
    link: str
    wheel: bytes
    metadata: bytes | None
    has_json: bool

    def as_json(self):
        file = {
            "filename": self.link.rpartition("/")[2],
            "url": self.link,
            "hashes": {"sha256": sha256(self.wheel)},
            "requires-python": ">=3.8",
            "size": len(self.wheel),
            "upload-time": "2024-01-01T00:00:00.000000Z",
            "core-metadata": {"sha256": sha256(self.metadata)} if self.metadata else False,
        }
        page = {"meta": {"api-version": "1.1"}, "name": self.name, "versions": ["1.0"]}
        return to_json(page | {"files": [file]})

    def as_html(self):
        attributes = (
            f'href="{self.link}#sha256={sha256(self.wheel)}" data-requires-python="&gt;=3.8"'
        )
        if self.metadata:
            attributes += f' data-core-metadata="sha256={sha256(self.metadata)}"'
        anchor = f"<a {attributes}>{self.link.rpartition('/')[2]}</a>"
        return f"<!DOCTYPE html>\n<html><body>\n{anchor}<br/>\n</body></html>\n".encode()


class PythonIndex(StandIn):
    kind = "pypi"

    def __init__(self):
        super().__init__()
        self._projects, self._own_files, self._far_files, self._private = {}, {}, {}, set()
        self._files_url = self.add_host(lambda request: self._file(request, self._far_files))

    def publish(self, name):
        """Publish a project and three that it needs. Each has another kind of page or link."""
        plain, relative, rooted = (f"{name}-{habit}" for habit in ("plain", "relative", "rooted"))
        return (
            self._add(name, self._files_url, needs=[plain, relative, rooted], has_metadata=True)
            | self._add(plain, self._files_url, has_json=False)
            | self._add(relative, "../..", has_json=False, has_metadata=True)
            | self._add(rooted, "")
        )

    def publish_private(self, name):
        """Its responses claim to be public, so only the credentials can keep them from a store."""
        self._private.add(name)
        return self._add(name, self.url)

    def publish_large(self, name, size):
        """Only the wheel itself says that it needs `NAME-small`: it has no `.metadata`."""
        small = f"{name}-small"
        files = self._add(name, "", needs=[small], size=size)
        return files | self._add(small, "", has_metadata=True, size=1000)

    def _add(
        self, name, link_start, needs=(), has_json=True, has_metadata=False, size=PAYLOAD_BYTES
    ):
        files = {f"{name}.bin": payload(f"python {name}", size)}
        stem = f"{name.replace('-', '_')}-1.0"
        metadata = f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\nRequires-Python: >=3.8\n"
        metadata = (metadata + "".join(f"Requires-Dist: {need}\n" for need in needs)).encode()
        members = files | {
            f"{stem}.dist-info/METADATA": metadata,
            f"{stem}.dist-info/WHEEL": b"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            f"{stem}.dist-info/RECORD": b"",
        }
        members[f"{stem}.dist-info/RECORD"] = "".join(
            f"{member},,\n" for member in members
        ).encode()
        wheel = zipped(members)
        blake = hashlib.blake2b(wheel, digest_size=32).hexdigest()
        path = f"/packages/{blake[:2]}/{blake[2:4]}/{blake[4:]}/{stem}-py3-none-any.whl"
        served = self._far_files if link_start == self._files_url else self._own_files
        served[path] = wheel
        if has_metadata:
            served[f"{path}.metadata"] = metadata
        self._projects[name] = Project(
            name, link_start + path, wheel, metadata if has_metadata else None, has_json
        )
        return digests(files)

    def answer(self, request):
        is_private = any(name in request.path.replace("_", "-") for name in self._private)
        if is_private and request.headers.get("Authorization") != BASIC:
            return refusal(401, WWW_Authenticate='Basic realm="index"')
        if not request.path.startswith("/simple/"):
            return self._file(request, self._own_files)
        project = self._projects.get(request.path.removeprefix("/simple/").removesuffix("/"))
        if project is None:
            return refusal(404)
        if project.has_json and request.accepts(JSON):
            page, content_type = project.as_json(), JSON
        else:
            page, content_type = project.as_html(), "text/html"
        return negotiated(request, page, content_type, Cache_Control="max-age=600, public")

    def _file(self, request, files):
        if request.path not in files:
            return refusal(404)
        return static(request, files[request.path], Cache_Control=FOR_EVER)
