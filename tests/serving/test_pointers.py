"""A model's file has a path for each revision, and is stored once, under its digest."""

import http.client

import pytest

from equicache._cache.policy.prices import Prices
from equicache._model.arrays import fingerprint
from equicache._model.rules import Costs, Entry
from support.processes import cli, eventually, metrics
from support.sites import digest, redirect, serve, shared_sites, why
from support.web import body_of, get


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with shared_sites(tmp_path_factory) as s:
        rule = "[[hub.rules]]\nmatch = '/moving/'\nttl = 0"
        s.a, s.b = s.group(
            a=s.table("hub", "huggingface", more=rule), b=s.table("hub", "huggingface")
        )
        yield s


def publish(s, body, revision="main", commit="1" * 40, name=None):
    """Return the file's path at the hub, and at its CDN."""
    link = serve(s.cdn, f"/{digest(body)[7:]}?signature=1", body, Cache_Control="max-age=31536000")
    linked = {"X_Linked_ETag": f'"{digest(body)[7:]}"', "X_Linked_Size": len(body)}
    path = f"/a/b/resolve/{revision}{name or s.path()}"
    return redirect(s.home, path, s.cdn.url + link, X_Repo_Commit=commit, **linked), link


def test_each_revision_has_its_own_headers_and_all_have_one_body(shared):
    s, body = shared, body_of("one", 100_000)
    for node, commit, source in [(s.a, "1", "origin"), (s.a, "2", "local"), (s.b, "3", "peer")]:
        path, link = publish(s, body, commit * 40, commit * 40)
        s.told(s.a, s.b)
        for method in ("HEAD", "GET", "HEAD"):
            reply = get(node, f"/hub{path}", method)
            assert reply.headers.get_all("X-Repo-Commit") == [commit * 40]
            assert (reply.status, reply.headers["Content-Length"]) == (200, "100000")
            assert "pointer" not in str(reply.headers).lower()
            assert method == "HEAD" or (reply.source, reply.body) == (source, body)
        assert reply.source == "local"
    assert s.cdn.count(link) == 1


def test_ranges_and_conditions_apply_to_the_file(shared):
    s, body = shared, body_of("ranges")
    path, _ = publish(s, body)
    for node in (s.a, s.a, s.b):
        for first, last in ((2, 9), (500, 509)):
            reply = get(node, f"/hub{path}", Range=f"bytes={first}-{last}")
            assert (reply.status, reply.body) == (206, body[first : last + 1])
        s.told(s.a, s.b)
    assert get(s.a, f"/hub{path}").body == body
    assert get(s.a, f"/hub{path}", If_None_Match="*").status == 304


def test_a_branch_moves_and_its_last_file_outlasts_an_outage(shared):
    s, name = shared, shared.path()
    for body in (b"first", b"second"):
        path, _ = publish(s, body, "moving", name=name)
        reply = get(s.a, f"/hub{path}")
        assert (reply.body, reply.headers["Cache-Control"]) == (body, "no-cache")
    serve(s.home, path, b"", 429)
    assert get(s.a, f"/hub{path}", "HEAD").headers["Content-Length"] == "6"
    assert get(s.a, f"/hub{path}").body == b"second"


def test_a_fresh_pointer_to_a_file_that_is_gone_is_renewed(shared):
    s, name = shared, shared.path()
    path, link = publish(s, b"not kept", name=name)
    serve(s.cdn, link, b"not kept", Cache_Control="no-store")
    get(s.a, f"/hub{path}")
    publish(s, b"the next", name=name)
    assert get(s.a, f"/hub{path}").body == b"the next"


def test_an_upstream_cannot_send_a_pointer(shared):
    forged = {"Content_Type": "application/x.equicache-pointer", "Pointer_Digest": digest(b"")}
    assert get(shared.a, f"/probe{serve(shared.home, shared.path(), **forged)}").status == 502


def test_only_the_latest_file_of_a_permanent_path_is_pinned():
    prices = Prices(Entry("a", "a", 1, permanent=("path",)), Costs())
    for key, heir in ((fingerprint("path"), 1), (fingerprint("path"), 2), (3, 4)):
        prices.inherit(key, heir)
    assert prices.permanent == {fingerprint("path"), 2} and not prices.blacklist


def test_a_wrong_file_is_not_stored_under_the_digest(shared):
    s = shared
    path, link = publish(s, b"right")
    serve(s.cdn, link, b"wrong")
    with pytest.raises(http.client.IncompleteRead):
        get(s.a, f"/hub{path}")
    serve(s.cdn, link, b"right")
    assert get(s.a, f"/hub{path}").body == b"right"


def test_a_private_file_is_not_stored_under_its_digest(shared):
    s, body = shared, b"private weights"
    path, _ = publish(s, body)
    allowed = s.home.routes[path]
    s.home.routes[path] = lambda r: allowed(r) if r.headers["Authorization"] else r.reply(b"", 401)
    reply = get(s.a, f"/hub{path}", Authorization="Bearer secret")
    assert (reply.body, why(reply)) == (body, "credentials")
    assert get(s.a, f"/hub/blobs/{digest(body)}", Cache_Control="only-if-cached").status == 504


def test_a_purge_reaches_the_file(shared):
    s = shared
    for revision in ("first", "second"):
        path, link = publish(s, b"purged", revision)
        get(s.a, f"/hub{path}")
    cli("purge", f"{s.home.url}{path}#fragment", "--broker", s.broker.url)
    assert get(s.a, f"/hub{path}").source == "origin" and s.cdn.count(link) == 2


def test_permanent_and_blacklist_reach_the_file(sites):
    s = sites
    (pinned, link), (banned, _) = publish(s, body_of("pinned", 50_000)), publish(s, b"banned")
    entry = f'permanent = ["{s.home.url}{pinned}"]\nblacklist = ["{s.home.url}{banned}"]'
    scenario = s.lab.scenario(f'[[nodes]]\nname = "a"\ncapacity = 1\n{entry}')
    node = s.node("a", s.table("hub", "huggingface"), "--scenario", scenario, capacity="60KB")
    eventually(lambda: metrics(node)["stored_bytes"] > 50_000, "the prefetch")
    assert [why(get(node, f"/hub{banned}")) for _ in "12"] == ["not-admitted"] * 2
    popular, _ = publish(s, body_of("popular", 40_000))
    for _ in range(20):
        get(node, f"/hub{popular}")
    assert get(node, f"/hub{pinned}").source == "local" and s.cdn.count(link) == 1
