"""Starting a node with `--upstreams`: its options, its page, its store over restarts, and TLS."""

import base64
import contextlib
import os
import socket
import ssl
import threading
import urllib.request

import pytest

from support.certificates import certificate
from support.processes import COMMAND, cli, cli_json, eventually, free_port, listening, metrics
from support.sites import digest, redirect, serve
from support.web import body_of, get

SERVING = ("--listen", "127.0.0.1:0", "--capacity", "1MiB")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--upstreams", "bad.toml", *SERVING), "bad.toml, line 2: a.kind: must be one of"),
        (("--upstreams", "none.toml", *SERVING), "none.toml: No such file"),
        (("--upstreams", "u.toml", "--origin", "http://a.example", *SERVING), "not both"),
        (("--upstreams", "u.toml", "--origin-host", "a.example", *SERVING), "need --origin"),
        (("--upstreams", "u.toml", "--capacity", "1"), "--upstreams and --listen"),
        (("--upstreams", "u.toml", "--listen", "127.0.0.1:0"), "needs --capacity"),
        (("--capacity", "1"), "needs --broker"),
        (("--upstreams", "u.toml", *SERVING, "--outbound-proxy", "socks5://a:secret@b"), "--outbound-proxy must"),
    ],
)  # fmt: skip
def test_bad_options_stop_the_node(arguments, message, tmp_path):
    (tmp_path / "u.toml").write_text('[a]\nurl = "http://a.example"')
    (tmp_path / "bad.toml").write_text('[a]\nkind = "deb"')
    words = [tmp_path / word if word.endswith(".toml") else word for word in arguments]
    error = cli("node", "a", *words, check=2).stderr
    assert message in error and "secret" not in error


def test_options_have_their_variables(tmp_path):
    env = os.environ | {"EQUICACHE_UPSTREAMS": str(tmp_path / "u.toml")}
    (tmp_path / "u.toml").write_text('[a]\nurl = "http://a.example"')
    env["EQUICACHE_OUTBOUND_PROXY"] = "nonsense"
    assert "--outbound-proxy must" in cli("node", "a", *SERVING, env=env, check=2).stderr


def test_alone_it_is_healthy_keeps_its_permanent_objects_and_pays_by_the_byte(sites):
    s, blob = sites, f"/blobs/{digest(b'layer')}"
    serve(s.home, blob, b"layer")
    entry = f'permanent = ["{s.home.url}{blob}"]\nblacklist = ["{s.home.url}/banned"]'
    scenario = s.lab.scenario(f'[[nodes]]\nname = "a"\ncapacity = 1\n{entry}')
    node = s.node("a", s.table("web"), "--scenario", scenario, capacity=2)
    eventually(lambda: metrics(node).get("stored_objects") == 1, "the prefetch")
    for target in ["/banned"] * 3 + ["/one", "/two", "/three"] * 3:
        reply = get(node, f"/web{target}")
        assert target != "/banned" or "uncached=not-admitted" in reply.headers["Cache-Status"]
    assert get(node, f"/web{blob}").source == "local" and s.home.count(blob) == 1
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert opener.open(f"{node.monitor}/health").read() == b"ok\n"

    plain = s.node("b", s.table("web"))
    get(plain, "/web/object")
    eventually(lambda: metrics(plain)["ledger_cost_total"] == 10 * 1000)


def test_a_url_with_a_conda_token_is_not_prefetched(sites):
    s, public, private = sites, "/c/a.conda", "/t/token/c/a.conda"
    entry = f'permanent = ["{s.home.url}{public}", "{s.home.url}{private}"]'
    scenario = s.lab.scenario(f'[[nodes]]\nname = "a"\ncapacity = 1\n{entry}')
    node = s.node("a", s.table("conda", "conda"), "--scenario", scenario)
    eventually(lambda: metrics(node).get("stored_objects"), "the prefetch")
    assert get(node, f"/conda{public}").source == "local" and s.home.count(private) == 0


def test_a_node_with_an_origin_needs_no_broker_or_scenario_either(edge):
    port = free_port()
    arguments = ("--origin", edge.origin.url, "--listen", f"127.0.0.1:{port}", "--capacity", 5)
    node = edge.lab.spawn(*COMMAND, "node", "a", *arguments)
    node.port = port
    eventually(lambda: listening(port))
    assert [get(node, "/").source for _ in range(2)] == ["origin", "local"]


def test_renaming_or_removing_an_upstream_loses_nothing(sites):
    s, blob = sites, f"/blobs/{digest(b'layer')}"
    other = s.table("other", url=s.stranger.url)
    hidden = s.table("hidden", url=s.cdn.url, more="share = false")
    node = s.node("a", s.table("old", "apt") + hidden)
    targets = ["/old/pool/a.deb", f"/old{serve(s.home, blob, b'layer')}", "/hidden/a"]
    for target in targets:
        get(node, target)
    eventually(lambda: metrics(node)["stored_objects"] == 3)
    s.restart(node, other)
    assert get(node, targets[0]).status == 400
    s.restart(node, s.table("new", "apt") + hidden.replace("hidden", "renamed"))
    for target in targets:
        assert (
            get(node, target.replace("old", "new").replace("hidden", "renamed")).source == "local"
        )


def test_a_lifetime_goes_with_the_rule_that_gave_it(sites):
    s = sites
    node = s.node("a", s.table("web", more="[[web.rules]]\nimmutable = true"))
    get(node, f"/web{serve(s.home, '/a', b'old')}")
    eventually(lambda: metrics(node)["stored_objects"] == 1)
    serve(s.home, "/a", b"new")
    s.restart(node, s.table("web"))
    assert get(node, "/web/a").body == b"new"


def test_the_page_has_each_clients_line_and_the_traffic(sites):
    s = sites
    tables = [s.table(kind, kind) for kind in ("apt", "npm", "oci", "huggingface")]
    tables.append(s.table("py", "pypi", f"{s.home.url}/a&b/simple"))
    node = s.node("<b>", "".join(tables))
    get(node, f"/apt{serve(s.home, '/a', Cache_Control='private')}")
    page = get(node, "/").body.decode()
    for text in (
        f"deb {node.url}/apt SUITE",
        f"registry {node.url}/npm/",
        f"docker pull {node.url[7:]}/oci/",
        f"HF_ENDPOINT={node.url}/huggingface",
        f"--index-url {node.url}/py/ ",
        "a&amp;b",
        ">private<",
        ">1,000<",
    ):
        assert text in page
    assert "<b>" not in page


@pytest.mark.parametrize("form", ["common", "json"])
def test_the_access_log_names_objects_by_url_and_compare_reads_it(sites, form):
    s, log = sites, sites.lab.folder / "access.log"
    tables = s.table("one") + s.table("two", url=s.stranger.url)
    node = s.node("a", tables, "--access-log", log, "--access-log-format", form)
    for target in ["/one/a", "/two/a", f"{s.home.url}/a", "/one/b"] * 5:
        get(node, target)
    eventually(lambda: log.read_text().count("\n") == 20)
    rows = cli("demand", log, "--nodes", 1).stdout.splitlines()
    assert {f"node-1,{s.home.url}/a,10,1000", f"node-1,{s.stranger.url}/a,5,1000"} < set(rows)
    assert cli_json("compare", log, "--nodes", 2, "--capacity", "2KiB", "--cost-per", "byte")


def secure_origin(sites, name):
    folder = sites.lab.folder
    ca = certificate(folder, f"{name}-ca")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*certificate(folder, name, host="IP:127.0.0.1", ca=ca))
    origin = sites.origin(context)
    origin.url = origin.url.replace("http", "https")
    return origin, ca[0]


def test_each_upstream_has_its_own_ca(sites):
    s, (origin, ca) = sites, secure_origin(sites, "server")
    tables = s.table("with", url=f"{origin.url}/a", more=f'ca_file = "{ca.name}"')
    node = s.node("a", tables + s.table("without", url=f"{origin.url}/b"))
    assert [get(node, target).status for target in ("/with/x", "/without/x")] == [200, 502]
    assert "certificate was not accepted" in node.log and "see ca_file" in node.log


def tunnel(request):
    """Answer CONNECT as a proxy does, to the loopback port that is asked for."""
    request.server.seen.append((request.command, request.path, request.headers))
    with socket.create_connection(("127.0.0.1", int(request.path.rpartition(":")[2]))) as onward:
        request.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")

        def pump(source, sink):
            with contextlib.suppress(OSError):
                while data := source.recv(65536):
                    sink.sendall(data)

        threading.Thread(target=pump, args=(onward, request.connection), daemon=True).start()
        pump(request.connection, onward)
    request.hang_up()


def test_every_hop_goes_through_the_outbound_proxy(sites):
    s, proxy, (secure, ca) = sites, sites.origin(), secure_origin(sites, "server")
    proxy.RequestHandlerClass = type("Proxy", (proxy.RequestHandlerClass,), {"do_CONNECT": tunnel})
    tables = s.table("plain") + s.table("secure", url=secure.url, more=f'ca_file = "{ca}"')
    node = s.node("a", tables, "--outbound-proxy", proxy.url.replace("//", "//me:se%40cret@"))
    redirect(proxy, f"{s.home.url}/a?b=%20", f"{s.cdn.url}/c")
    assert get(node, "/plain/a?b=%20").body == body_of(f"{s.cdn.url}/c")
    assert get(node, "/secure/d").body == body_of("/d")
    assert s.home.seen == s.cdn.seen == [] and len(proxy.seen) == 3
    password = "Basic " + base64.b64encode(b"me:se@cret").decode()
    assert {headers["Proxy-Authorization"] for _, _, headers in proxy.seen} == {password}
    assert "Proxy-Authorization" not in secure.requests_for("/d")[0]

    serve(proxy, f"{s.home.url}/e", b"", 407)
    assert get(node, "/plain/e").status == 502
    assert "--outbound-proxy answered 407" in node.log and "cret" not in node.log
