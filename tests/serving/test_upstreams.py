"""One node with `--upstreams` and no broker: rules, redirects, credentials and pages."""

import asyncio
import gzip
import http.client
import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from equicache._serving.server import pages
from support.processes import PATIENCE_S
from support.sites import digest, redirect, serve, shared_sites, why
from support.web import begin, body_of, finish, get

RULES = r"""
[[web.rules]]
match = '\.ttl$'
ttl = 500
[[web.rules]]
match = '\.fixed$'
immutable = true
[[web.rules]]
match = '\.outage$'
ttl = 0
stale_if_error = 500
[[web.rules]]
match = '\.query$'
ignore_query = ["session"]
[[web.rules]]
match = '\.cookie$'
ignore_set_cookie = true
[[web.rules]]
match = '\.anonymous$'
anonymous = true
"""
SECRET = {"Authorization": "Basic c2VjcmV0", "Cookie": "id=1", "Private_Token": "secret"}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with shared_sites(tmp_path_factory) as s:
        tables = [s.table("web", more=RULES), s.table("part", url=f"{s.home.url}/part")]
        tables += [s.table(kind, kind) for kind in ("apt", "pypi", "npm", "conda", "huggingface")]
        s.front = s.node("a", "".join(tables))
        yield s


def sources(node, target, times=2, **headers):
    return [get(node, target, **headers).source for _ in range(times)]


# Rules


def test_ttl_overrides_the_lifetime_and_age_of_a_200_only(shared):
    s = shared
    old = serve(s.home, s.path(".ttl"), Cache_Control="no-cache, max-age=30", Age=1854871)
    assert sources(s.front, f"/web{old}") == ["origin", "local"]
    hit = get(s.front, f"/web{old}")
    assert int(hit.headers["Age"]) < 100 and "ttl=4" in hit.headers["Cache-Status"]
    for reply, reason in [
        ({"Cache_Control": "private"}, "private"),
        ({"Cache_Control": "no-store"}, "no-store"),
        ({"Cache_Control": None, "status": 404}, "status"),
        ({"Set_Cookie": "a=1"}, "set-cookie"),
    ]:
        path = serve(s.home, s.path(".ttl"), **reply)
        assert [why(get(s.front, f"/web{path}")) for _ in range(2)] == [reason] * 2
        assert s.home.count(path) == 2


def test_an_immutable_200_is_never_validated_or_invalidated_but_its_404_is_not_kept(shared):
    s = shared
    path = serve(s.home, s.path(".fixed"), status=404)
    assert why(get(s.front, f"/web{path}")) == "status"
    serve(s.home, path, Cache_Control="no-cache", ETag='"1"')
    get(s.front, f"/web{path}")
    get(s.front, f"/web{path}", "POST", b"x")
    for demand in ("no-cache", "max-age=0", "no-store"):
        assert (
            get(s.front, f"/web{path}", Cache_Control=demand, Pragma="no-cache").source == "local"
        )
    assert s.home.count(path) == 3


@pytest.mark.parametrize("method", ["GET", "HEAD"])
@pytest.mark.parametrize("status", [429, 503, 521, None, 404])
def test_a_stale_copy_stands_in_whatever_either_side_has_said(shared, status, method):
    s = shared
    path = serve(s.home, s.path(".outage"), b"old", Cache_Control="must-revalidate")
    get(s.front, f"/web{path}")
    s.home.routes[path] = lambda r: r.hang_up() if status is None else r.reply(b"", status)
    reply = get(s.front, f"/web{path}", method, Cache_Control="max-age=0")
    if status == 404:
        assert reply.status == 404
    else:
        assert (reply.status, reply.source) == (200, "stale-if-error")
        assert reply.headers["Content-Length"] == "3"


def test_a_stale_copy_stands_in_for_an_upstream_that_hangs(shared):
    s, release = shared, threading.Event()
    path = serve(s.home, s.path(".outage"), b"old")
    get(s.front, f"/web{path}")
    s.home.routes[path] = lambda r: (release.wait(PATIENCE_S), r.reply(b"new"))
    with ThreadPoolExecutor() as pool:
        replies = pool.map(lambda m: get(s.front, f"/web{path}", m), ["GET", "GET", "HEAD"])
        assert [reply.source for reply in replies] == ["stale-if-error"] * 3
    release.set()


def test_clients_that_each_demand_validation_cost_one_body(shared):
    s, path = shared, f"/dists{shared.path()}"
    release = threading.Event()
    s.home.routes[path] = lambda request: (release.wait(PATIENCE_S), request.tagged('"1"'))
    clients = [begin(s.front, f"/apt{path}", Cache_Control="max-age=0") for _ in range(6)]
    get(s.front, "/")
    release.set()
    assert {finish(client).body for client in clients} == {body_of(path)}
    assert (s.home.count(path), s.home.bodies[path]) == (6, 1)


@pytest.mark.parametrize("reply", [{"Cache_Control": "max-age=31536000000"}, {"Cache_Control": None, "Expires": "Fri, 31 Dec 9999 00:00:00 GMT"}])  # fmt: skip
def test_a_very_long_lifetime_is_not_taken_for_a_rules(shared, reply):
    path = serve(shared.home, shared.path(), **reply)
    assert sources(shared.front, f"/web{path}") == ["origin", "local"]


def test_a_file_has_one_form_and_a_digest_needs_no_length(shared):
    s, body = shared, b"ended by a close"
    file = serve(s.home, f"/pool{s.path()}", Vary="User-Agent")
    assert [get(s.front, f"/apt{file}", User_Agent=a).source for a in "12"] == ["origin", "local"]
    layer = f"/blobs/{digest(body)}"
    s.home.routes[layer] = lambda r: (r.head(), r.wfile.write(body), r.hang_up())
    assert sources(s.front, f"/web{layer}") == ["origin", "local"]
    serve(s.home, layer, b"", 404)
    get(s.front, f"/web{layer}", "HEAD", If_Match="*")
    assert get(s.front, f"/web{layer}").body == body


def test_ignored_parameters_reach_the_upstream_but_not_the_key(shared):
    s, path = shared, shared.path(".query")
    assert get(s.front, f"/web{path}?session=1&a=1").body == body_of(f"{path}?session=1&a=1")
    assert get(s.front, f"/web{path}?a=1&session=2").source == "local"
    assert get(s.front, f"/web{path}?a=2&session=1").source == "origin"


def test_a_cookie_is_dropped_only_from_what_is_stored(shared):
    s = shared
    path = serve(s.home, s.path(".cookie"), Set_Cookie="a=1")
    replies = [get(s.front, f"/web{path}") for _ in range(2)]
    assert [(r.source, r.headers["Set-Cookie"]) for r in replies] == [
        ("origin", None),
        ("local", None),
    ]
    for method, headers in (("POST", {}), ("GET", {"Authorization": "a"})):
        assert get(s.front, f"/web{path}", method, **headers).headers["Set-Cookie"] == "a=1"
    path = serve(s.home, s.path(".cookie"), Set_Cookie="a=1", Cache_Control="private")
    reply = get(s.front, f"/web{path}")
    assert (why(reply), reply.headers["Set-Cookie"]) == ("private", "a=1")


@pytest.mark.parametrize("status", [429, None])
def test_a_404_to_a_head_is_repeated_in_an_outage_until_the_file_appears(shared, status):
    s, path = shared, f"/a/b/resolve/{'c' * 40}{shared.path()}"

    def head_in_an_outage():
        s.home.routes[path] = lambda r: r.hang_up() if status is None else r.reply(b"", status)
        return get(s.front, f"/huggingface{path}", "HEAD")

    serve(s.home, path, b"", 404, X_Error_Code="EntryNotFound", Set_Cookie="a=1")
    get(s.front, f"/huggingface{path}", "HEAD")
    for reply in (head_in_an_outage(), head_in_an_outage()):
        assert (reply.status, reply.headers["X-Error-Code"]) == (404, "EntryNotFound")
        assert "Set-Cookie" not in reply.headers
    get(s.front, f"/huggingface{serve(s.home, path)}", "HEAD")
    assert head_in_an_outage().status == (status or 502)


# Credentials


def test_credentials_are_withheld_for_what_is_public(shared):
    s, path = shared, shared.path(".anonymous")
    assert sources(s.front, f"/web{path}", X_Unknown="secret", **SECRET) == ["origin", "local"]
    [seen] = s.home.requests_for(path)
    assert set(seen) == {"Host", "Via"}


@pytest.mark.parametrize("header", SECRET)
@pytest.mark.parametrize("refusal", [401, 403, 404, 429])
def test_what_is_private_goes_to_its_owner_alone(shared, refusal, header):
    s, path = shared, shared.path(".anonymous")

    def guarded(request):
        is_owner = request.headers.get(header.replace("_", "-")) == SECRET[header]
        request.reply(*((b"private", 200) if is_owner else (b"no", refusal)))

    s.home.routes[path] = guarded
    for _ in range(2):  # The second time, the refusal may be in the store.
        own = get(s.front, f"/web{path}", **{header: SECRET[header]})
        assert (own.body, why(own)) == (b"private", "credentials")
        assert get(s.front, f"/web{path}").status == refusal


@pytest.mark.parametrize("header", ["Authorization", "Private_Token", "X_Client_Secret", "X_Key"])
def test_without_the_rule_credentials_bypass_the_cache(shared, header):
    s, path = shared, shared.path(".fixed")
    assert why(get(s.front, f"/web{path}", **{header: "secret"})) == "credentials"
    assert get(s.front, f"/web{path}").source == "origin"


@pytest.mark.parametrize("ending", [".whl", "/"])
def test_a_login_page_is_neither_stored_nor_given_to_the_owner(shared, ending):
    s, path = shared, shared.path(ending)
    login = serve(s.home, s.path(), b"sign in", Content_Type="text/html", Set_Cookie="a=1")

    def guarded(request):
        if request.headers["Authorization"]:
            return request.reply(b"private", Content_Type="a/b")
        return request.reply(b"", 302, Location=login, Cache_Control="private, no-store")

    s.home.routes[path] = guarded
    assert [why(get(s.front, f"/pypi{path}")) for _ in range(2)] == ["login"] * 2
    assert get(s.front, f"/pypi{path}", Authorization="a").body == b"private"


def test_a_conda_token_in_the_path_counts_as_credentials(shared):
    s, path = shared, f"/t/hush-hush{shared.path('.conda')}"
    replies = [get(s.front, f"/conda{path}") for _ in range(2)]
    assert [(r.body, why(r)) for r in replies] == [(body_of(path), "credentials")] * 2
    get(s.front, f"/conda{serve(s.home, path, b'', 500)}")
    assert "/t/-/" in s.front.log and "hush-hush" not in s.front.log


def test_credentials_reach_no_other_host_and_do_not_come_back_from_one(shared):
    s, (first, second, third) = shared, (shared.path() for _ in range(3))
    redirect(s.home, first, s.cdn.url + second)
    redirect(s.cdn, second, s.home.url + third)
    assert get(s.front, f"/web{first}", X_Unknown="secret", **SECRET).body == body_of(third)
    assert s.home.requests_for(first)[0]["Authorization"] == SECRET["Authorization"]
    linked = f"/web/_host/{s.cdn.url.replace('://', '/')}{third}"
    for method in ("GET", "POST"):
        assert get(s.front, linked, method, **SECRET).status == 200
    later = [*s.cdn.requests_for(second), *s.home.requests_for(third), *s.cdn.requests_for(third)]
    values = [value for headers in later for value in headers.values()]
    assert len(later) == 4 and not {"secret", *SECRET.values()} & set(values)


# Redirects


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
def test_a_redirect_is_followed_and_the_body_stored_under_the_name_asked_for(shared, status):
    s, signed = shared, shared.path("?signature=a%20b")
    path = redirect(s.home, s.path(), s.cdn.url + signed.replace("%20", " ") + "#end", status)
    replies = [get(s.front, f"/web{path}") for _ in range(2)]
    assert [(r.status, r.source, r.body) for r in replies] == [
        (200, source, body_of(signed)) for source in ("origin", "local")
    ]
    assert "signature" not in str(replies[1].headers)


def test_a_response_lasts_no_longer_than_the_redirect_to_it(shared):
    s, latest = shared, shared.path()
    for version in ("1", "2"):
        s.cdn.routes[f"{latest}/{version}"] = lambda r, v=version: r.tagged('"same"', v.encode())
        redirect(s.home, latest, f"{s.cdn.url}{latest}/{version}", Cache_Control="no-cache")
        assert [get(s.front, f"/web{latest}").body for _ in range(2)] == [version.encode()] * 2
        assert s.cdn.bodies[f"{latest}/{version}"] == 1
    target = serve(s.cdn, s.path(), Cache_Control="max-age=31536000, immutable")
    silent = redirect(s.home, s.path(), s.cdn.url + target, Cache_Control=None)
    assert get(s.front, f"/web{silent}").headers["Cache-Control"] == "max-age=300"


def test_what_chooses_a_redirect_chooses_the_variant(shared):
    s, path = shared, shared.path()
    s.home.routes[path] = lambda r: r.reply(b"", 302, Location=f"{path}/{r.headers['User-Agent']}", Vary="User-Agent")  # fmt: skip
    for source in ("origin", "local"):
        for agent in ("linux", "mac"):
            reply = get(s.front, f"/web{path}", User_Agent=agent)
            assert (reply.source, reply.body) == (source, body_of(f"{path}/{agent}"))


def test_a_redirect_to_an_unlisted_place_is_handed_on_and_its_line_named(shared):
    s, outside = shared, shared.path()
    away = redirect(s.home, s.path(".fixed"), s.stranger.url + outside, 301)
    for _ in range(2):
        reply = get(s.front, f"/web{away}")
        assert (reply.headers["Location"], why(reply)) == (
            s.stranger.url + outside,
            "unlisted-host",
        )
    line = f"hosts = {json.dumps([s.cdn.url, s.stranger.url])}"
    assert s.front.log.count(f"under [web] and restart: {line}") == 1
    assert line.replace('"', "&quot;") in get(s.front, "/").body.decode()

    host = s.home.url.removeprefix("http://")
    for location in (
        outside,
        f"..{outside}",
        f"/part/%2e%2e{outside}",
        f"//a@{host}/part/a",
        "file:///a",
    ):
        path = redirect(s.home, f"/part{s.path()}", location)
        assert get(s.front, path).status == 302
    assert s.stranger.seen == [] and not [seen for _, seen, _ in s.home.seen if outside in seen]


def test_five_redirects_are_the_limit(shared):
    s = shared
    chain = [s.path() for _ in range(7)]
    for path, following in itertools.pairwise(chain):
        redirect(s.home, path, following)
    assert [get(s.front, f"/web{path}").status for path in chain[:2]] == [502, 200]
    assert "it redirected more than 5 times" in s.front.log


def test_a_head_gets_the_redirects_headers_even_if_the_link_is_signed_for_get(shared):
    s, body = shared, body_of("weights", 5000)
    link, path = s.path(), f"/a/b/resolve/main{s.path()}"
    s.cdn.routes[link] = lambda r: r.reply(body) if r.command == "GET" else r.reply(b"", 403)
    kept = {"X-Repo-Commit": "c" * 40, "X-Linked-ETag": f'"{digest(body)[7:]}"'}
    redirect(s.home, path, s.cdn.url + link, X_Xet_Hash="1", X_Other="1", **kept)
    for method in ("HEAD", "GET", "HEAD"):
        reply = get(s.front, f"/huggingface{path}", method, Accept="application/other")
        assert (reply.status, reply.headers["Content-Length"]) == (200, "5000")
        assert kept.items() <= dict(reply.headers).items()
        assert not {"X-Xet-Hash", "X-Other", "Location", "Content-Range"} & set(reply.headers)
    assert reply.source == "local" and s.home.requests_for(path)[0]["Accept"] == "*/*"

    serve(s.cdn, link, b"other bytes")
    with pytest.raises(http.client.IncompleteRead):
        get(s.front, f"/huggingface{path}", Cache_Control="no-cache")


def test_a_location_and_a_next_page_lead_back_to_the_node(shared):
    s, path = shared, shared.path()
    serve(s.home, path, b"", 201, Location="/made", Link=f'<{s.home.url}/more?p=2>; rel="next"')
    reply = get(s.front, f"/web{path}", "POST", b"x")
    assert (reply.headers["Location"], why(reply)) == (f"{s.front.url}/web/made", "method")
    assert reply.headers["Link"] == f'<{s.front.url}/web/more?p=2>; rel="next"'
    assert get(s.front, s.home.url + path, "POST").headers["Location"] == f"{s.home.url}/made"


# Pages


def get_as(node, target, host, **headers):
    return finish(begin(node, target, Host=host, **headers))


def test_a_page_is_stored_as_sent_and_rewritten_for_each_client(shared):
    s, path = shared, shared.path("/")
    page = f'<a href="{s.cdn.url}/a.whl">a</a>'.encode()
    serve(s.home, path, gzip.compress(page), Content_Type="text/html", Content_Encoding="gzip", ETag='"1"', Content_MD5="x")  # fmt: skip
    file = f"/pypi/_host/{s.cdn.url.replace('://', '/')}/a.whl"
    for host, node, source in [
        ("evil.example", "http://evil.example", "origin"),
        ("cache.example:8080", "http://cache.example:8080", "local"),
        ('a"><script>', s.front.url, "local"),
    ]:
        reply = get_as(s.front, f"/pypi{path}", host, Range="bytes=0-3")
        assert (reply.source, reply.body.decode()) == (source, f'<a href="{node}{file}">a</a>')
        assert not {"Content-Encoding", "Content-MD5", "Content-Length"} & set(reply.headers)
    assert get(s.front, file).body == body_of("/a.whl")
    assert get(s.front, f"/pypi{path}", If_None_Match=reply.headers["ETag"]).status == 304
    assert get(s.front, f"/pypi{path}", If_None_Match='"1"').status == 200


def test_pages_vary_on_accept_even_if_the_upstream_does_not_say_so(shared):
    s, path = shared, shared.path()
    s.home.routes[path] = lambda request: request.reply(request.headers["Accept"].encode())
    for source in ("origin", "local"):
        for accept in ("a/json", "b/json"):
            reply = get(s.front, f"/npm{path}", Accept=accept)
            assert (reply.source, reply.body) == (source, accept.encode())


def test_relative_links_start_from_where_a_redirect_has_led(shared):
    s, path = shared, shared.path()
    redirect(
        s.home,
        path,
        serve(s.home, f"/moved{path}/?signature=1", b'<a href="a.whl">', Content_Type="text/html"),
    )
    for _ in range(2):
        assert f"{s.front.url}/pypi/moved{path}/a.whl" in get(s.front, f"/pypi{path}").body.decode()


def test_a_page_of_tens_of_megabytes_is_rewritten(shared):
    s = shared
    dist = {"dist": {"tarball": f"{s.home.url}/a/-/a.tgz"}, "readme": "x" * 500}
    text = json.dumps(dict.fromkeys(range(50_000), dist)).encode()
    members = gzip.compress(text[:1000]) + gzip.compress(text[1000:], 1)
    path = serve(s.home, s.path(), members, Content_Type="a/json", Content_Encoding="gzip")
    expected = text.replace(s.home.url.encode(), f"{s.front.url}/npm".encode())
    for source in ("origin", "local"):
        reply = get(s.front, f"/npm{path}")
        assert reply.source == source and reply.body == expected


@pytest.mark.parametrize("is_gzip", [False, True])
async def test_other_tasks_run_after_each_step_of_a_page(is_gzip):
    async def one_chunk():
        page = bytes(100 * pages.STEP_BYTES)
        yield gzip.compress(page) if is_gzip else page

    async def read():
        return [len(p) async for p in pages._rewritten(None, one_chunk(), None, is_gzip=is_gzip)]

    reading, turns = asyncio.create_task(read()), 0
    while not reading.done():
        turns += 1
        await asyncio.sleep(0)
    assert reading.result() == [pages.STEP_BYTES] * 100 and turns >= 100


@pytest.mark.parametrize("fault", ["cut short", "not gzip", "too large"])
def test_a_client_can_tell_that_a_page_is_broken(shared, fault):
    body = {
        "cut short": lambda: gzip.compress(b"{}" * 1000)[:-9],
        "not gzip": lambda: b"{}",
        "too large": lambda: gzip.compress(bytes(2**20)) * 257,
    }[fault]()
    path = serve(shared.home, shared.path(), body, Content_Encoding="gzip", Content_Type="a/b")
    response = begin(shared.front, f"/npm{path}").getresponse()
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        while response.read(2**20):
            pass


def test_the_node_is_no_open_proxy(shared):
    s = shared
    stranger = s.stranger.url.replace("://", "/")
    for target in (f"{s.stranger.url}/a", f"/web/_host/{stranger}/a", "/part/../a", "/v2/", "/a"):
        assert get(s.front, target).status == 400
    assert get(s.front, s.stranger.url[7:], "CONNECT").status == 400
    assert get(s.front, s.home.url + (path := s.path())).body == body_of(path)
    assert get(s.front, f"/web{path}").source == "local" and s.stranger.seen == []
