"""Routes, names, rules and links under `--upstreams`, without sockets."""

import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from multidict import CIMultiDict

from equicache._inputs.source import Source
from equicache._model.errors import InputError
from equicache._serving.http.requests import narrow_accept
from equicache._serving.routing.kinds import KINDS
from equicache._serving.routing.links import MAX_LINK_BYTES, Links, PageRewriter
from equicache._serving.routing.messages import prefetch_request, shape_request
from equicache._serving.routing.naming import UrlNaming
from equicache._serving.routing.router import UpstreamsRouter
from equicache._serving.routing.upstreams_file import read_upstreams
from support import EXAMPLES
from support.caching import Caches
from support.simulated import each_seed

HEX = "ab" * 32
FILE = r"""
[debian]
kind = "apt"
url = "HTTP://Mirror.example.org:80/debian/"
mirror_of = "http://archive.example.org/debian"

[python]
kind = "pypi"
url = "https://index.example.org/root"
hosts = ["https://files.example.org", "https://*.cdn.example.org:8443"]

[first]
kind = "oci"
url = "https://registry.example.org"

[second]
kind = "oci"
url = "https://other.example.org:5000"

[inside]
kind = "apt"
url = "http://inside.example.org"
share = false

[video]
url = "https://video.example.org"
[[video.rules]]
match = '^/live/'
ttl = 2
[[video.rules]]
match = '\.ts$'
ttl = 86400
ignore_query = ["CMCD"]
"""


def read(folder, text):
    (folder / "u.toml").write_text(text)
    return read_upstreams(Source.of(folder / "u.toml"))


@pytest.fixture(scope="module")
def router(tmp_path_factory):
    return UpstreamsRouter(read(tmp_path_factory.mktemp("file"), FILE))


MIRROR, ARCHIVE = "http://mirror.example.org/debian", "http://archive.example.org/debian"


@pytest.mark.parametrize(
    ("target", "url", "name"),
    [
        ("/debian/dists/a/InRelease", f"{MIRROR}/dists/a/InRelease", None),
        (f"{MIRROR}/dists/a/InRelease", f"{MIRROR}/dists/a/InRelease", None),
        ("/debian?C=M", f"{MIRROR}/?C=M", None),
        ("/debian/pool/g%2b%7e1.deb", f"{MIRROR}/pool/g%2b%7e1.deb", f"{ARCHIVE}/pool/g+~1.deb"),
        ("/debian/pool/main/", f"{MIRROR}/pool/main/", None),
        (f"/debian/by-hash/SHA256/{HEX}", f"{MIRROR}/by-hash/SHA256/{HEX}", f"sha256:{HEX}"),
        ("/python/_host/https/files.example.org/a.whl", "https://files.example.org/a.whl", None),
        ("/python/_host/https/a.b.cdn.example.org%3A8443/a", "https://a.b.cdn.example.org:8443/a", None),
        ("/v2/second/a/manifests/1", "https://other.example.org:5000/v2/a/manifests/1", None),
        ("/v2/second/manifests/1", "https://registry.example.org/v2/second/manifests/1", None),
        ("/v2/library/a/tags/list?n=1", "https://registry.example.org/v2/library/a/tags/list?n=1", None),
        ("/v2/first/a/manifests/1?ns=other.example.org%3A5000", "https://other.example.org:5000/v2/first/a/manifests/1", None),
        (f"/v2/a/blobs/sha256:{HEX}", f"https://registry.example.org/v2/a/blobs/sha256:{HEX}", f"sha256:{HEX}"),
        (f"/v2/a/blobs/sha256:{HEX}?key=1", f"https://registry.example.org/v2/a/blobs/sha256:{HEX}?key=1", None),
        (f"/v2/a/manifests/sha256:{HEX}", f"https://registry.example.org/v2/a/manifests/sha256:{HEX}", f"sha256:{HEX}#page"),
        ("/inside/pool/a", "http://inside.example.org/pool/a", "unshared http://inside.example.org http://inside.example.org/pool/a"),
        ("/video/a.ts?CMCD=1&b=2", "https://video.example.org/a.ts?CMCD=1&b=2", "https://video.example.org/a.ts?b=2"),
        ("/video/a.ts?CMCD=1", "https://video.example.org/a.ts?CMCD=1", "https://video.example.org/a.ts"),
        ("/video/a.m3u8?CMCD=1", "https://video.example.org/a.m3u8?CMCD=1", None),
    ],
)  # fmt: skip
def test_where_a_request_goes_and_what_its_object_is_called(router, target, url, name):
    route = router.route(target)
    assert (route.url, route.key.name) == (url, name or url)


@pytest.mark.parametrize(
    "target",
    [
        "/unknown/a",
        "//debian/a",
        "*",
        "/debian/../secret",
        "/debian/%2e%2e/secret",
        "/debian/a/..%2f..%2fsecret",
        "/debian/_host/http/mirror.example.org/secret",
        "/debian/_host/https/files.example.org/a",
        "http://mirror.example.org/secret",
        "http://mirror.example.org/debian-private/a",
        "https://mirror.example.org/debian/a",
        "http://user@mirror.example.org/debian/a",
        f"{ARCHIVE}/pool/a.deb",
        "/python/_host/http/files.example.org/a",
        "/python/_host/https/files.example.org:444/a",
        "/python/_host/https/files.example.org.evil.example/a",
        "/python/_host/https/files.example.org@evil.example/a",
        "/python/_host/https/evil.example%2F.cdn.example.org:8443/a",
        "/python/_host/https/evil.example%23.cdn.example.org:8443/a",
        "/python/_host/https/evil.example\\.cdn.example.org:8443/a",
        "/python/_host/https/evilcdn.example.org:8443/a",
        "/python/_host/https/cdn.example.org:8443/a",
        "/python/_host/https/a.cdn.example.org/a",
        "/python/_host/file/files.example.org/a",
        "/v2/a/manifests/1?ns=evil.example",
        "/v2/a/manifests/1?ns=docker.io",
        "/video/" + "a" * 16_000,
    ],
    ids=lambda target: target[:70],
)
def test_no_target_leads_to_a_place_that_is_not_listed(router, target):
    assert router.route(target) is None


def test_docker_io_stands_for_a_host_within_it(tmp_path):
    text = '[a]\nkind="oci"\nurl="https://a.example"\n[b]\nkind="oci"\nurl="https://b.example"\n'
    router = UpstreamsRouter(read(tmp_path, text + 'mirror_of="https://example.docker.io"'))
    assert router.route("/v2/x/manifests/1?ns=docker.io").upstream.name == "b"


def test_an_unshared_upstream_stays_so_when_another_leads_into_it(tmp_path):
    text = (
        '[hush]\nurl="http://h.example/hush"\nshare=false\n[outer]\nurl="http://h.example"\n'
        '[inner]\nurl="http://h.example/hush/open"\n'
        '[linking]\nurl="http://l.example"\nhosts=["http://h.example"]'
    )
    router = UpstreamsRouter(read(tmp_path, text))
    hidden = ["/hush/a", "/outer/%68ush/a", "/linking/_host/http/h.example/hush/a"]
    assert len({router.route(target).key.name for target in hidden}) == 3
    assert not any(router.route(target).is_shared for target in hidden)
    assert router.route("/outer/hushed").is_shared and router.route("/inner/a").is_shared


def test_no_peer_may_ask_for_an_unshared_name(router):
    for target, allowed in (("/inside/a", False), ("/debian/a", True)):
        route = router.route(target)
        assert router.key_for_peer(route.peer_target) == (route.key if allowed else None)


def test_a_prefetch_asks_for_a_page_as_pip_does(router):
    route, simple = router.route("/python/simple/a/"), "application/vnd.pypi.simple.v1"
    pip = CIMultiDict(Accept=f"{simple}+json, {simple}+html; q=0.1, text/html; q=0.01")
    shape_request(route, pip)
    assert prefetch_request(route) == pip


def test_for_each_key_the_first_rule_that_has_it_decides(router, tmp_path):
    rule = router.route("/video/live/a.ts").rule
    assert (rule.ttl, rule.ignore_query, rule.immutable) == (2, ("CMCD",), None)
    text = '[a]\nkind="apt"\nurl="http://a.example"\n[[a.rules]]\nimmutable=false\nttl=7'
    route = UpstreamsRouter(read(tmp_path, text)).route(f"/a/by-hash/SHA256/{HEX}")
    assert (route.rule.lifetime, route.rule.anonymous) == (7, True)
    assert route.digest is not None and route.key.name.startswith("http://a.example/")


@pytest.mark.parametrize(
    ("kind", "path", "immutable", "page"),
    [
        ("apt", "/pool/main/a/a_1.deb", True, False),
        ("apt", "/dists/a/main/binary-all/Packages.xz", False, False),
        ("apt", "/pool/Packages.gz", False, False),
        ("pypi", "/simple/a.zip/", False, True),
        ("pypi", "/p/a-1-py3-none-any.whl.metadata", True, False),
        ("pypi", "/p/a-1.tar.gz", True, False),
        ("npm", "/@a%2fb", False, True),
        ("npm", "/a.tgz", False, True),
        ("npm", "/@a/b/-/b-1.0.0.tgz", True, False),
        ("conda", "/c/noarch/a-1-0.conda", True, False),
        ("conda", "/c/noarch/a-1-0.tar.bz2", True, False),
        ("conda", "/c/noarch/repodata.json.zst", False, False),
        ("conda", "/c/noarch/repodata_shards.msgpack.zst", False, False),
        ("oci", "/v2/a/manifests/latest", False, True),
        ("huggingface", "/a/b/resolve/main/model.bin", False, False),
        ("huggingface", f"/a/b/resolve/{HEX[:40]}/model.bin", True, False),
        ("huggingface", f"/a/b/resolve/main/tree/{HEX[:40]}/model.bin", False, False),
        ("huggingface", f"/api/models/a/b/tree/{HEX[:40]}", True, True),
        ("huggingface", "/api/models/a/b/tree/main", False, True),
        ("http", "/pool/a.whl", False, False),
    ],
)
def test_what_each_kind_knows(kind, path, immutable, page, tmp_path):
    router = UpstreamsRouter(read(tmp_path, f'[a]\nkind="{kind}"\nurl="http://a.example"'))
    route = router.route(f"/a{path}")
    assert (bool(route.rule.immutable), route.is_page) == (immutable, page)


def test_a_purge_finds_each_name_that_a_url_has(router):
    naming = UrlNaming(router)
    blob = f"https://registry.example.org/v2/a/blobs/sha256:{HEX}"
    naming.source_urls[f"sha256:{HEX}"] = blob
    assert f"{ARCHIVE}/pool/a+.deb" in naming.purged((f"{MIRROR}/pool/a%2b.deb ",)).names
    assert f"sha256:{HEX}" in naming.purged((f"{blob} ",)).names
    assert naming.purged(("https://registry.example.org/v2/a/",)).names == [f"sha256:{HEX}"]
    assert naming.purged(("https://registry.example.org/v2/b/",)).names == []
    for prefix, path, covered in [
        (f"{MIRROR}/pool/a", "/debian/pool/ab.deb", True),
        (f"{MIRROR}/pool/a", "/debian/pool/b.deb", False),
        ("http://mirror.example.org", "/debian/pool/b.deb", True),
        ("https://", "/video/a", True),
        ("http://inside.", "/inside/pool/a", True),
        ("http://inside.example.org/pool/", "/inside/pool/a", True),
        ("http://inside.example.org/dists/", "/inside/pool/a", False),
    ]:
        name = router.route(path).key.name
        assert name.startswith(naming.purged((prefix,)).prefixes) == covered


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["c/c", "x/x, a/a"], "a/a, c/c"),
        (["a/a; q=0.1, B/B, */*"], "b/b, a/a;q=0.9"),
        (["a/a;q=0, b/b;v=1;q=0.2"], "b/b"),
        (["x/x, */*"], "x/x, */*"),
    ],
)
def test_accept_is_reduced_to_the_known_types(lines, expected):
    headers = CIMultiDict(("Accept", line) for line in lines)
    narrow_accept(headers, ("a/a", "b/b", "c/c"))
    assert headers.getall("Accept") == [expected]


@pytest.mark.parametrize("prefix", [False, True])
def test_a_purge_of_one_mirror_reaches_the_others_on_the_simulated_network(prefix, tmp_path):
    def play(seed):
        caches, name = Caches("", seed=seed), f"{ARCHIVE}/pool/a.deb"
        for node in "abc":
            text = f'[d]\nkind="apt"\nurl="http://{node}.example"\nmirror_of="{ARCHIVE}"'
            caches.start(node, naming=UrlNaming(UpstreamsRouter(read(tmp_path, text))))
        caches.wait(5)
        for shell in caches.values():
            shell.get(name)
            shell.get(f"{ARCHIVE}/pool/b.deb")
        caches.wait(2)
        caches.kill("c")
        caches.wait(2)
        caches.purge("http://a.example/pool/a" + ("" if prefix else ".deb"), prefix=prefix)
        caches.start("c", naming=caches["c"].node.naming)
        caches.wait(10)
        for shell in caches.values():
            assert list(shell.versions) == [f"{ARCHIVE}/pool/b.deb"]

    each_seed(play, 0, 3)


# The file


URL = 'url = "http://a.example"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "u.toml: it must have 1 to 256 tables"),
        ("[a", "not valid TOML"),
        (URL, "line 1: url: must be a table"),
        ("[a]\n", "line 1: a: url is missing"),
        ("[a]\nurl = 3", "line 2: a.url: must be text"),
        ('[a]\nurl = "a.example"', "line 2: a.url: must look like https://HOST"),
        ('[a]\nurl = "http://a.example:70000"', "line 2: a.url: must look like"),
        ('[a]\nurl = "http://a.example/a b"', "line 2: a.url: must look like"),
        ('[a]\nurl = "http://me:secret@a.example"', "line 2: a.url: takes no credentials"),
        (f'[a]\n{URL}mirror_of = "ftp://b"', "line 3: a.mirror_of: must look like"),
        (f'[a]\n{URL}kind = "deb"', "line 3: a.kind: must be one of http, apt, pypi"),
        (f"[a]\n{URL}host = []", "line 3: a.host: unknown key; did you mean 'hosts'?"),
        (f'[a]\n{URL}hosts = "http://b"', "line 3: a.hosts: must be a list"),
        (f'[a]\n{URL}hosts = [\n"http://b",\n"c.example"]', "line 5: a.hosts: each must look like"),
        (f'[a]\n{URL}hosts = ["http://b/path"]', "a.hosts: each must look like"),
        (f'[a]\n{URL}hosts = ["http://*"]', "a.hosts: each must look like"),
        (f'[a]\n{URL}hosts = ["http://a.*.example"]', "a.hosts: each must look like"),
        (f'[a]\n{URL}share = "no"', "line 3: a.share: must be true or false"),
        (f'[a]\n{URL}ca_file = "none.pem"', "line 3: a.ca_file: there is no file"),
        (f'[a]\n{URL}ca_file = "u.toml"', "it holds no PEM certificate"),
        (f'[a]\n{URL}[[a.rules]]\n[[a.rules]]\nmatch = "("', "line 5: a.rules.match: is not a regular"),
        (f"[a]\n{URL}[[a.rules]]\nttl = -1", "line 4: a.rules.ttl: must not be negative"),
        (f'[a]\n{URL}[[a.rules]]\nttl = "1h"', "line 4: a.rules.ttl: must be a number"),
        (f"[a]\n{URL}[[a.rules]]\nignore_query = [1]", "line 4: a.rules.ignore_query: must list"),
        (f"[a]\n{URL}[[a.rules]]\nimutable = true", "did you mean 'immutable'?"),
        (f'["a/b"]\n{URL}', "line 1: a/b: a name has up to 63"),
        (f"[a]\n{URL}ttl = 5", "line 3: a.ttl: each rule must start with the line [[a.rules]]"),
        (f"[a]\n{URL}[a.rules]", "a.rules: each rule must start with the line [[a.rules]]"),
        (f"[a.b]\n{URL}", 'a name with a dot needs quotes: ["a.b"]'),
        ('[a]\nkind = "oci"\nurl = "http://a.example/v2/"', "line 3: a.url: leave out /v2"),
        (f"[v2]\n{URL}", "line 1: v2: this name is taken"),
        (f'[Hub]\n{URL}kind = "oci"', "line 1: Hub: container clients take only"),
        (f"[a]\n{URL}share = false\n[b]\n{URL}share = false", "line 5: b.url: 'a' has the same"),
    ],
)  # fmt: skip
def test_an_error_in_the_file_names_its_place_and_cause(text, message, tmp_path):
    with pytest.raises(InputError, match=re.escape(message)) as raised:
        read(tmp_path, text)
    assert "u.toml" in str(raised.value) and "secret" not in str(raised.value)


def test_the_example_has_every_kind():
    upstreams = read_upstreams(Source.of(EXAMPLES / "upstreams.toml"))
    assert [kind for kind in KINDS.values() if all(u.kind is not kind for u in upstreams)] == []


# Links

NODE, PAGE = "http://node:1", "https://index.example.org/root/simple/a/"


def rewrite(router, pieces, content_type, kind="pypi", unlisted=None):
    upstream = router.route("/python/").upstream
    links = Links(upstream, PAGE, NODE, ([] if unlisted is None else unlisted).append)
    rewriter = PageRewriter.for_type(content_type, KINDS[kind], links)
    return b"".join([*map(rewriter.feed, pieces), rewriter.feed(b"", is_last=True)])


LINKS = {
    "https://files.example.org/a.whl#sha256=1": f"{NODE}/python/_host/https/files.example.org/a.whl#sha256=1",
    "HTTPS://FILES.example.org:443/a?b=1&c=2": f"{NODE}/python/_host/https/files.example.org/a?b=1&c=2",
    "//x.cdn.example.org:8443/a": f"{NODE}/python/_host/https/x.cdn.example.org:8443/a",
    "../../files/a.whl": f"{NODE}/python/files/a.whl",
    "/root/files/é.whl": f"{NODE}/python/files/é.whl",
    "/outside/a.whl": "https://index.example.org/outside/a.whl",
    "https://other.example/a.whl": "https://other.example/a.whl",
    "https://me:secret@files.example.org/a": "https://me:secret@files.example.org/a",
    "mailto:a@example.org": "mailto:a@example.org",
    "#top": "#top",
    "//[": "//[",
}


@pytest.mark.parametrize(("link", "expected"), LINKS.items())
def test_links_in_html_and_json(router, link, expected):
    for quote in ('"', "'", ""):
        page = f"<A class=x HREF={quote}{link.replace('&', '&amp;')}{quote}>{link}</a>"
        new = f'<A class=x HREF="{expected.replace("&", "&amp;")}">{link}</a>'
        assert rewrite(router, [page.encode()], "text/html; charset=utf-8") == new.encode()
    page = json.dumps({"files": [{"url": link}], "readme": f'"url": "{link}"'}).replace("/", "\\/")
    new = json.loads(rewrite(router, [page.encode()], "application/vnd.pypi.simple.v1+json"))
    assert new == {"files": [{"url": expected}], "readme": f'"url": "{link}"'}


def test_a_base_element_moves_relative_links_and_unlisted_hosts_are_reported(router):
    unlisted = []
    page = b'<base target="_top" href="https://files.example.org/d/"><a href="a.whl"><a href="http://x.example/">'
    new = rewrite(router, [page], "text/html", unlisted=unlisted).decode()
    assert f'<a href="{NODE}/python/_host/https/files.example.org/d/a.whl">' in new
    assert unlisted == ["http://x.example/"]


def test_only_a_kinds_own_fields_are_touched(router):
    whole = "https://index.example.org/root/a"
    page = {"url": whole, "tarball": whole, "xetHash": "1", "scripts": {"tarball": "npm pack"}}
    for kind, change in [
        ("npm", {"tarball": f"{NODE}/python/a"}),
        ("huggingface", {"xetHash": None}),
    ]:
        new = rewrite(router, [json.dumps(page).encode()], "application/json", kind)
        assert json.loads(new) == page | change


def test_an_ampersand_without_an_entity_stays(router):
    new = rewrite(router, [b'<a href="/root/a?x=1&copy=2&#38;y">'], "text/html")
    assert new.decode() == f'<a href="{NODE}/python/a?x=1&amp;copy=2&amp;y">'


def test_what_cannot_be_read_stays_as_it_is(router):
    long = b'<a href="/root/' + b"a" * MAX_LINK_BYTES + b'">'
    for page in (b'<a href="/root/\xff">', b'<a href="/root/never closed', long):
        assert rewrite(router, [page], "text/html") == page
    assert rewrite(router, [b'{"url": "\\x"}'], "application/json") == b'{"url": "\\x"}'


@given(st.data(), st.booleans())
def test_it_does_not_matter_where_a_page_is_cut(router, data, is_html):
    pairs = st.tuples(st.sampled_from(sorted(LINKS)), st.integers(0, 9000))
    form = '<a href="{}">{}</a>' if is_html else '{{"url": {}, "more": "{}"}}'
    quoted = (lambda link: link.replace("&", "&amp;")) if is_html else json.dumps
    items = data.draw(st.lists(pairs, min_size=1, max_size=12))
    page = "".join(form.format(quoted(link), "x" * n) for link, n in items).encode()
    expected = "".join(form.format(quoted(LINKS[link]), "x" * n) for link, n in items).encode()
    step = data.draw(st.integers(97, 20_000))
    pieces = [page[at : at + step] for at in range(0, len(page), step)]
    assert rewrite(router, pieces, "text/html" if is_html else "application/json") == expected
