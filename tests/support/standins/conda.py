"""Conda channels behind a CDN that sets cookies, and whose responses are stale on arrival."""

import bz2
import hashlib
import secrets
import sys

from support.standins.base import (
    StandIn,
    digests,
    payload,
    refusal,
    sha256,
    static,
    tarred,
    to_json,
    zipped,
)

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

BZIP2_BYTES = 100_000  # bzip2 is slow on random bytes.


class Channels(StandIn):
    """Each package is in a channel of its own name. There are no sharded indexes."""

    kind = "conda"

    def __init__(self):
        super().__init__()
        self._files = {}

    def publish(self, name):
        """Publish a package as `.conda`, and one that it needs as `.tar.bz2`."""
        part = f"{name}-part"
        new_files = {f"{name}.bin": payload(f"conda {name}")}
        old_files = {f"{part}.bin": payload(f"conda {part}", BZIP2_BYTES)}
        new, old = _record(name, [part]), _record(part, [])
        conda = zipped(
            {
                "metadata.json": to_json({"conda_pkg_format_version": 2}),
                f"info-{name}-1.0-0.tar.zst": zstd.compress(tarred(_info(new, new_files))),
                f"pkg-{name}-1.0-0.tar.zst": zstd.compress(tarred(new_files)),
            }
        )
        bzip2 = bz2.compress(tarred(_info(old, old_files) | old_files))
        listed = {
            "packages.conda": self._add(name, f"{name}-1.0-0.conda", new, conda),
            "packages": self._add(name, f"{part}-1.0-0.tar.bz2", old, bzip2),
        }
        for subdir, packages in (("linux-64", listed), ("noarch", {"packages": {}})):
            index = to_json({"info": {"subdir": subdir}, "repodata_version": 1} | packages)
            self._files[f"/{name}/{subdir}/repodata.json"] = index
            self._files[f"/{name}/{subdir}/repodata.json.zst"] = zstd.compress(index)
        return digests(new_files | old_files)

    def _add(self, channel, filename, record, package):
        self._files[f"/{channel}/linux-64/{filename}"] = package
        sums = {"md5": hashlib.md5(package).hexdigest(), "sha256": sha256(package)}
        return {filename: record | sums | {"size": len(package)}}

    def answer(self, request):
        if request.path in self._files:
            body = self._files[request.path]
            response = static(request, body, Cache_Control="public, max-age=30", Age=1854871)
        else:
            response = refusal(404)
        response.headers["Set_Cookie"] = f"visitor={secrets.token_hex(16)}; path=/; HttpOnly"
        return response


def _record(name, depends):
    build = {"version": "1.0", "build": "0", "build_number": 0, "subdir": "linux-64"}
    return {"name": name, "depends": depends} | build


def _info(record, files):
    paths = [
        {"_path": path, "path_type": "hardlink", "sha256": sha256(data), "size_in_bytes": len(data)}
        for path, data in files.items()
    ]
    return {
        "info/index.json": to_json(record),
        "info/paths.json": to_json({"paths": paths, "paths_version": 1}),
    }
