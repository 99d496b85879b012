"""Members with `--upstreams` share what they have in common, and nothing else."""

import threading

import paho.mqtt.client as paho
import pytest

from equicache._model.arrays import fingerprints
from equicache._wire.summaries import pack_keys
from support.processes import PATIENCE_S, cli, eventually, metrics, settled
from support.sites import digest, redirect, serve, shared_sites
from support.web import begin, body_of, finish, get

ARCHIVE = 'mirror_of = "http://archive.example.org/debian"'


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """`a` and `b` have other names for their upstreams, and each its own mirror of one archive."""
    with shared_sites(tmp_path_factory) as s:
        s.mirror, s.inside = s.origin(), s.origin()
        always = "[[{}.rules]]\nmatch = 'always'\nttl = 0"
        s.a, s.b = s.group(
            a=s.table("debian", "apt", more=ARCHIVE)
            + s.table("python", "pypi", more=always.format("python"))
            + s.table("models", "huggingface")
            + s.table("hidden", url=s.inside.url, more="share = false")
            + s.table("open", url=s.inside.url),
            b=s.table("deb", "apt", s.mirror.url, ARCHIVE)
            + s.table("py", "pypi", more=always.format("py"))
            + s.table("hub", "huggingface")
            + s.table("inside", url=s.inside.url),
        )
        yield s


def purge(s, *targets, **options):
    return cli("purge", *targets, "--broker", s.broker.url, **options)


def test_mirrors_share_packages_but_not_indexes(shared):
    s, package, index = shared, f"/pool{shared.path('+1.deb')}", f"/dists{shared.path()}"
    for origin in (s.home, s.mirror):
        origin.routes[index] = lambda request, own=origin: request.tagged('"1"', own.url.encode())
    for path in (package.replace("+", "%2b"), index):
        get(s.a, f"/debian{path}")
    s.told(s.a, s.b)
    assert get(s.b, f"/deb{package}").source == "peer" and s.mirror.count(package) == 0
    assert get(s.b, f"/deb{index}").body == s.mirror.url.encode()


def test_one_digest_is_fetched_and_stored_once_whatever_leads_to_it(shared):
    s, body = shared, body_of("layer", 100_000)
    blob = serve(s.home, f"/v2/a/blobs/{digest(body)}", body, Vary="Accept")
    s.told(s.a, s.b)
    before = metrics(s.a)["stored_bytes"]
    assert get(s.a, f"/probe{blob}", Accept="one").source == "origin"
    for other in (f"/open/v2/b/blobs/{digest(body)}", f"/debian/by-hash/SHA256/{digest(body)[7:]}"):
        assert get(s.a, other, Accept="two").body == body
    assert metrics(s.a)["stored_bytes"] - before == len(body)
    s.told(s.a, s.b)
    assert get(s.b, f"/inside/v2/c/blobs/{digest(body)}").source == "peer"


def test_a_peers_page_gets_this_nodes_links_and_keeps_its_age(shared):
    s, path = shared, shared.path()
    redirect(
        s.home,
        path,
        serve(s.home, f"/moved{path}/", b'<a href="a.whl">', Age=100_000, Content_Type="text/html"),
    )
    get(s.a, f"/python{path}")
    s.told(s.a, s.b)
    eventually(lambda: int(get(s.a, f"/python{path}").headers["Age"]) >= 2)
    reply = get(s.b, f"/py{path}")
    assert (reply.source, reply.body.decode()) == (
        "peer",
        f'<a href="{s.b.url}/py/moved{path}/a.whl">',
    )
    left = float(get(s.b, f"/py{path}").headers["Cache-Status"].rpartition("=")[2])
    assert 0 < left <= 57


def test_a_client_that_demands_validation_still_gets_a_peers_body(shared):
    s, path = shared, shared.path("/")
    s.home.routes[path] = lambda request: request.tagged('"1"', b"page")
    get(s.a, f"/python{path}")
    s.told(s.a, s.b)
    assert get(s.b, f"/py{path}", Cache_Control="max-age=0").body == b"page"
    assert (s.home.count(path), s.home.bodies[path]) == (2, 1)


@pytest.mark.parametrize("status", [None, 429])
def test_a_peers_stale_page_stands_in_during_an_outage(shared, status):
    s = shared
    path = serve(s.home, s.path("-always/"), b"page", ETag='"1"')
    get(s.a, f"/python{path}")
    s.told(s.a, s.b)
    s.home.routes[path] = lambda r: r.hang_up() if status is None else r.reply(b"", status)
    assert get(s.b, f"/py{path}").body == b"page"


def test_in_an_outage_a_peers_copy_answers_a_head(shared):
    s = shared
    path = serve(s.home, f"/a/b/resolve/{'c' * 40}{s.path()}", b"config", X_Repo_Commit="c" * 40)
    get(s.a, f"/models{path}")
    s.told(s.a, s.b)
    serve(s.home, path, b"", 503)
    reply = get(s.b, f"/hub{path}", "HEAD")
    assert (reply.status, reply.source, reply.headers["X-Repo-Commit"]) == (200, "peer", "c" * 40)


def test_a_client_of_one_mirror_does_not_fail_with_the_fetch_from_another(shared):
    s, body, release = shared, b"at one of two", threading.Event()
    path = serve(s.inside, f"/blobs/{digest(body)}", body)
    s.home.routes[path] = lambda request: (release.wait(PATIENCE_S), request.hang_up())
    first = begin(s.a, f"/probe{path}")
    eventually(lambda: s.home.count(path))
    second = begin(s.a, f"/open{path}")
    get(s.a, "/")
    release.set()
    assert (finish(first).status, finish(second).body) == (502, body)


def test_no_fingerprint_of_an_unshared_object_reaches_the_broker(sites):
    s, heard = sites, []
    listener = paho.Client(paho.CallbackAPIVersion.VERSION2)
    listener.on_message = lambda _client, _data, message: heard.append(message.payload)
    listener.connect("127.0.0.1", s.broker.port)
    listener.subscribe("equicache/#")
    listener.loop_start()

    def was_heard(name):
        return any(pack_keys(fingerprints([name])) in payload for payload in list(heard))

    hidden, pinned = f"{s.stranger.url}/slow", f"{s.stranger.url}/pinned"
    rules = (
        f'[summary]\ncodec = "exact"\n[[nodes]]\nname = "a"\ncapacity = 9\npermanent = ["{pinned}"]'
    )
    scenario = ("--scenario", s.lab.scenario(rules))
    tables = s.table("probe") + s.table("hush", url=s.stranger.url, more="share = false")
    a, b = (s.node(name, tables, *scenario, member=True, capacity=99) for name in "ab")
    settled(s.broker.url, "ab")
    s.stranger.routes["/slow"] = lambda request: (s.told(a, b), request.reply())
    get(a, "/hush/slow")
    get(a, "/probe/open")
    s.told(a, b)
    s.restart(a, tables)
    settled(s.broker.url, "ab")
    s.told(a, b)
    listener.loop_stop()
    assert was_heard(f"{s.home.url}/open") and get(a, "/hush/pinned").source == "local"
    for url in (hidden, pinned):
        assert not was_heard(url) and not was_heard(f"unshared {s.stranger.url} {url}")
        assert not any(url.encode() in payload for payload in heard)


def test_after_a_head_no_peers_older_version_is_taken(shared):
    s = shared
    changed, same = (
        serve(s.home, f"/a/b/resolve/main{s.path()}", b"old", ETag='"1"') for _ in "12"
    )
    for path in (changed, same):
        get(s.a, f"/models{path}")
    s.told(s.a, s.b)
    get(s.b, f"/hub{changed}", "HEAD")
    serve(s.home, changed, b"new", ETag='"2"')
    for path, expected in ((changed, (b"new", "origin")), (same, (b"old", "peer"))):
        get(s.b, f"/hub{path}", "HEAD", Cache_Control="max-age=0")
        reply = get(s.b, f"/hub{path}")
        assert (reply.body, reply.source) == expected


def test_an_unshared_upstream_gives_and_takes_nothing(shared):
    s, body = shared, b"unshared"
    mine = [s.path(), serve(s.inside, f"/blobs/{digest(body)}", body)]
    theirs = s.path()
    for path in mine:
        assert [get(s.a, f"/hidden{path}").source for _ in "12"] == ["origin", "local"]
    get(s.b, f"/inside{theirs}")
    s.told(s.a, s.b)
    s.told(s.b, s.a)
    assert not [name for name in s.status()["a"]["placement"] if name.endswith(tuple(mine))]
    false_hits = metrics(s.b)["false_hits_total"]
    assert get(s.a, f"/hidden{theirs}").source == "origin"
    assert get(s.b, f"/inside{mine[0]}").source == get(s.a, f"/open{mine[1]}").source == "origin"
    assert metrics(s.b)["false_hits_total"] == false_hits

    get(s.a, f"/hidden{theirs}", "POST")
    assert get(s.a, f"/hidden{theirs}").source == "origin"
    purge(s, s.inside.url + mine[0])
    assert get(s.a, f"/hidden{mine[0]}").source == "origin"


@pytest.mark.parametrize("prefix", [False, True])
def test_a_purge_by_url_reaches_other_mirrors_and_digests(shared, prefix):
    s, folder = shared, f"/pool{shared.path('/')}"
    body, kept = folder.encode(), f"/pool{s.path()}"
    paths = [f"{folder}a.deb", serve(s.home, f"{folder}by-hash/SHA256/{digest(body)[7:]}", body)]
    for path in (*paths, kept):
        get(s.a, f"/debian{path}")
    s.told(s.a, s.b)
    assert [get(s.b, f"/deb{path}").source for path in paths] == ["peer"] * 2
    urls = [s.home.url + folder, "--prefix"] if prefix else [s.home.url + path for path in paths]
    assert "Acknowledged by a, b" in purge(s, *urls).stdout
    s.told(s.a, s.b)
    for node, mount in ((s.a, "/debian"), (s.b, "/deb")):
        for path in paths:
            assert get(node, mount + path, Cache_Control="only-if-cached").status == 504
    assert get(s.a, f"/debian{kept}").source == "local"


def test_a_purge_by_path_is_refused(shared):
    assert "give each object's URL" in purge(shared, "/debian/pool/a.deb", check=2).stderr


def test_injected_demand_names_objects_by_url(shared):
    s, path = shared, f"/pool{shared.path()}"
    table = s.lab.folder / "demand.csv"
    table.write_text(
        f"node,object,rate,size\na,{s.home.url}{path},5,1000\na,{s.stranger.url}/a,5,1000\n"
    )
    cli("inject", table, "--broker", s.broker.url)
    eventually(lambda: get(s.a, f"/debian{path}", Cache_Control="only-if-cached").status == 200)
    assert s.home.count(path) == 1 and s.stranger.seen == []


def test_status_its_page_and_the_metrics_show_the_traffic(sites):
    s = sites
    a, b = s.group(a=s.table("one", "pypi"), b=s.table("two", "pypi") + s.table("web"))
    get(a, "/one/a.whl")
    s.told(a, b)
    serve(s.home, "/cookie", b"12345", Set_Cookie="a=1")
    serve(s.home, "/page/", f'<a href="{s.stranger.url}/a.whl">'.encode())
    for target in ("/two/a.whl", "/two/a.whl", "/two/a.whl", "/web/cookie", "/web/cookie"):
        get(b, target)
    get(a, "/one/page/")

    nodes, line = s.status(), f'hosts = ["{s.cdn.url}", "{s.stranger.url}"]'
    assert nodes["a"]["traffic"]["one"]["hosts_line"] == line
    traffic = nodes["b"]["traffic"]
    assert traffic["two"] == {
        "requests": 3,
        "local": 2000,
        "peer": 1000,
        "origin": 0,
        "uncached": {},
    }
    assert traffic["web"] == {"requests": 2, "local": 0, "peer": 0, "origin": 10, "uncached": {"set-cookie": 2}}  # fmt: skip
    page = s.lab.folder / "page.html"
    text = cli("status", "--broker", s.broker.url, "--wait", 30, "--html", page).stdout
    for shown in (text, page.read_text().replace("&quot;", '"')):
        assert line in shown and "set-cookie" in shown and "2,000" in shown
    found = metrics(b)
    assert found['upstream_bytes_total{source="peer",upstream="two"}'] == 1000
    assert found['uncached_total{reason="set-cookie",upstream="web"}'] == 2


def test_a_node_with_an_origin_reports_traffic_and_cannot_join_such_a_group(sites, edge):
    node = edge.node("a")
    for target in ("/a", "/a", "/a", edge.new_target(b"12", Cache_Control="private")):
        status = get(node, target).headers["Cache-Status"]
    assert status == '"a"; fwd=uri-miss; detail=origin'
    assert settled(edge.broker.url, "a")["nodes"]["a"]["traffic"] == {
        "origin": {
            "requests": 4,
            "local": 2000,
            "peer": 0,
            "origin": 1002,
            "uncached": {"private": 1},
        }
    }
    refused = cli("purge", f"{edge.origin.url}/a", "--broker", edge.broker.url, check=2)
    assert "as clients ask for it" in refused.stderr
    other = sites.node("b", sites.table("web"), "--broker", edge.broker.url)
    assert other.popen.wait(60) == 2 and "other group rules (costs, origin)" in other.log


def test_a_node_that_trusts_only_the_origin_verifies_through_redirects(sites):
    s, layer, weights = sites, body_of("layer"), body_of("weights")
    tables = s.table("hub", "oci") + s.table("models", "huggingface") + s.table("probe")
    a, b = s.node("a", tables, member=True), s.node("b", tables, "--trust=origin", member=True)
    settled(s.broker.url, "ab")
    blob = redirect(s.home, f"/v2/a/blobs/{digest(layer)}", s.cdn.url + serve(s.cdn, "/1", layer))
    model = "/a/b/resolve/main/c"
    redirect(
        s.home, model, s.cdn.url + serve(s.cdn, "/2", weights), X_Linked_ETag=digest(weights)[7:]
    )
    targets = [blob, f"/models{model}", "/probe/no-digest"]
    for target in targets:
        get(a, target)
    s.told(a, b)
    assert [get(b, target).source for target in targets] == ["peer", "peer", "origin"]
    assert [method for method, _, _ in s.cdn.seen] == ["GET", "GET", "HEAD", "HEAD"]


def test_what_was_stored_before_share_false_is_withdrawn(sites):
    s, body = sites, b"layer"
    node = s.node("a", s.table("one") + s.table("two", url=s.stranger.url))
    for target in ("/one/a", f"/one{serve(s.home, f'/blobs/{digest(body)}', body)}", "/two/a"):
        get(node, target)
    eventually(lambda: metrics(node)["stored_objects"] == 3)
    s.restart(node, s.table("one", more="share = false") + s.table("two", url=s.stranger.url))
    assert eventually(lambda: metrics(node))["stored_objects"] == 1
    assert get(node, "/two/a").source == "local"
