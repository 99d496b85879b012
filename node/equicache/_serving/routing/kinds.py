"""The kinds of upstream, as data. Only a registry needs code too, in `registry.py`."""

import re

from msgspec import Struct

from equicache._serving.http.rules import Rule


class Kind(Struct, frozen=True, kw_only=True):
    """What is known about one sort of upstream and its clients. Patterns are searched in a path."""

    rules: tuple[Rule, ...] = ()  # They come after the owner's.
    # These have one form only, so they are asked for in one way, whatever the client accepts.
    files: re.Pattern[str] | None = None
    # These vary on Accept, even if the upstream does not say so. They are small enough to be
    # fetched whole for a HEAD, which can then be answered during an outage.
    pages: re.Pattern[str] | None = None
    # The media types of those pages. Clients that take the same ones then share a variant. Each
    # has the weight that the usual client gives it, with which a prefetch asks.
    page_types: dict[str, float] = {}
    # What is rewritten in those pages: `href` in HTML, and the strings of these fields in JSON.
    html_links: bool = False
    json_links: tuple[str, ...] = ()
    relative_links: bool = False  # Otherwise only a whole URL is taken for a link.
    json_hidden: tuple[str, ...] = ()  # Their strings become null.
    redirect_headers: tuple[str, ...] = ()  # that are kept from a redirect that is followed
    hidden_headers: tuple[str, ...] = ()  # that no client gets
    # These have a file's SHA-256, in hexadecimal, and its size. See `pointers.py`.
    digest_header: str | None = None
    size_header: str | None = None
    secret: re.Pattern[str] | None = None  # the part of a path that is a client's credentials
    is_registry: bool = False
    # The lines that configure a client. {url} is the upstream's URL at the node, {place} the same
    # without the scheme, and {host} the node's host and port.
    settings: tuple[str, ...] = ("curl {url}/PATH",)

    @property
    def rewrites_pages(self) -> bool:
        return self.html_links or bool(self.json_links or self.json_hidden)


# Public sources serve everybody alike. Their cookies come from a CDN, and mean nothing.
_PUBLIC = Rule(anonymous=True, ignore_set_cookie=True, stale_if_error=30 * 86_400)

# `(?>...)` matches at the first place only, so that a long path cannot make a pattern slow.
_APT_INDEX = r"/(InRelease|Release|Packages|Sources)[^/]*$"  # A flat archive may be called `pool`.
_APT_FILES = re.compile(rf"^(?!.*{_APT_INDEX})(?>.*?/(pool|by-hash)/).*[^/]$")
_PYTHON_FILES = re.compile(
    r"\.(whl|zip|egg|exe|t[gbxl]z|tar(\.(gz|bz2|xz|lz|lzma))?)(\.metadata|\.asc)?$"
)
_NPM_FILES = re.compile(r"^(?>.*?/-/).*\.tgz$")
_CONDA_FILES = re.compile(r"(\.conda|\.tar\.bz2|/[0-9a-f]{64}\.msgpack\.zst)$")
# The first `resolve` or `tree` is followed by the revision. A later one is a folder's name.
_AT_A_COMMIT = re.compile(r"^(?>.*?/(resolve|tree)/)[0-9a-f]{40}(/|$)")


def _all_but(files: re.Pattern[str]) -> re.Pattern[str]:
    return re.compile(rf"^(?!.*{files.pattern})")


HTTP = Kind()
KINDS = {
    "http": HTTP,
    "apt": Kind(
        # InRelease and Packages must be of one state of the archive, so each use validates them.
        rules=(Rule(match=_APT_FILES, immutable=True), Rule(ttl=0), _PUBLIC),
        files=_APT_FILES,
        settings=("deb {url} SUITE main",),
    ),
    "pypi": Kind(
        rules=(Rule(match=_PYTHON_FILES, immutable=True), Rule(ttl=60), _PUBLIC),
        files=_PYTHON_FILES,
        pages=_all_but(_PYTHON_FILES),
        page_types={
            "application/vnd.pypi.simple.v1+json": 1,
            "application/vnd.pypi.simple.v1+html": 0.1,
            "text/html": 0.01,
        },
        html_links=True,
        relative_links=True,
        json_links=("url",),
        settings=(
            "pip install --index-url {url}/simple/ --trusted-host {host} PACKAGE",
            "uv pip install --default-index {url}/simple/ PACKAGE",
        ),
    ),
    "npm": Kind(
        rules=(Rule(match=_NPM_FILES, immutable=True), Rule(ttl=60), _PUBLIC),
        files=_NPM_FILES,
        pages=_all_but(_NPM_FILES),
        page_types={"application/vnd.npm.install-v1+json": 0, "application/json": 1},
        json_links=("tarball",),
        settings=("npm config set registry {url}/",),
    ),
    "conda": Kind(
        rules=(Rule(match=_CONDA_FILES, immutable=True), Rule(ttl=30), _PUBLIC),
        files=_CONDA_FILES,
        secret=re.compile(r"(?<=^/t/)[^/]+"),
        settings=("conda config --set channel_alias {url}",),
    ),
    "oci": Kind(
        # A name with a digest is immutable under every kind. A tag is validated at each use.
        rules=(Rule(ttl=0), _PUBLIC),
        files=re.compile(r"/blobs/\w+:\w+$"),
        pages=re.compile(r"/manifests/[^/]+$"),
        page_types={
            "application/vnd.oci.image.index.v1+json": 1,
            "application/vnd.docker.distribution.manifest.list.v2+json": 1,
            "application/vnd.oci.image.manifest.v1+json": 1,
            "application/vnd.docker.distribution.manifest.v2+json": 1,
        },
        is_registry=True,
        settings=(
            "docker pull {place}/REPOSITORY:TAG",
            "skopeo copy docker://{place}/REPOSITORY:TAG dir:FOLDER",
        ),
    ),
    "huggingface": Kind(
        rules=(
            Rule(match=_AT_A_COMMIT, immutable=True),
            Rule(match=re.compile("/resolve/"), ttl=60),
            Rule(ttl=0),
            _PUBLIC,
        ),
        files=re.compile("/resolve/"),
        pages=re.compile(r"^/api/(?!.*/resolve/).*/tree/"),
        # A client that learns a file's Xet hash fetches it from elsewhere, past any cache.
        json_hidden=("xetHash",),
        hidden_headers=("X-Xet-Hash",),
        redirect_headers=("X-Repo-Commit", "X-Linked-ETag", "X-Linked-Size"),
        digest_header="X-Linked-ETag",
        size_header="X-Linked-Size",
        settings=("export HF_ENDPOINT={url}",),
    ),
}
