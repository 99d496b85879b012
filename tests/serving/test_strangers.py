"""`--trust origin` beside honest, careless and lying members. Real processes and sockets."""

import base64
import hashlib
import os
import shutil
import subprocess
import time
from email.utils import formatdate

import psutil
import pytest

from equicache._serving.http.head import Head
from equicache._serving.http.origin import Origin
from equicache._serving.routing.messages import digest_to_verify
from equicache._serving.routing.route import origin_route
from equicache._serving.routing.upstream import Upstream
from support import release, tool
from support.processes import cli, cli_json, eventually, metrics, settled
from support.rogue import Rogue, send
from support.web import body_of, connect, get

WARY = "--trust=origin"


def sha256(body):
    return hashlib.sha256(body).hexdigest()


def publish(edge, body, **headers):
    return edge.route(f"/v2/image/blobs/sha256:{sha256(body)}", body, **headers)


def bodies_sent(edge, target):
    return sum((method, seen) == ("GET", target) for method, seen, _ in edge.origin.seen)


HEX, LONG = sha256(b"x"), hashlib.sha512(b"x").hexdigest()
BASE64 = base64.b64encode(bytes.fromhex(HEX)).decode()


@pytest.mark.parametrize(
    ("target", "headers", "found"),
    [
        ("/", {"Repr-Digest": f"md5=:AA==:, sha-256=:{BASE64}:", "Content-Encoding": "br"}, HEX),
        ("/", {"Repr-Digest": f"sha-512=:{base64.b64encode(bytes.fromhex(LONG)).decode()}:"}, LONG),
        ("/", {"Docker-Content-Digest": f"sha256:{HEX}"}, HEX),
        ("/", {"x-amz-checksum-sha256": BASE64}, HEX),
        ("/", {"X-Checksum-Sha256": HEX}, HEX),
        (f"/v2/a/blobs/sha256:{HEX}?ns=b", {}, HEX),
        (f"/dists/a/by-hash/SHA512/{LONG}", {}, LONG),
        ("/", {"x-amz-checksum-sha256": f"{BASE64}-3"}, None),
        ("/", {"x-amz-checksum-sha256": BASE64, "x-amz-checksum-type": "COMPOSITE"}, None),
        ("/", {"Content-Digest": f"sha-256=:{BASE64}:", "Repr-Digest": "sha-256=:AA==:"}, None),
        (f"/by-hash/SHA256/{HEX}", {"Content-Encoding": "gzip"}, None),
        (f"/by-hash/SHA256/{HEX}/info", {}, None),
        (f"/by-hash/SHA256/{LONG}", {}, None),
        (f"/search?q=/blobs/sha256:{HEX}", {}, None),
    ],
)
def test_which_digests_count(target, headers, found):
    upstream = Upstream(name="origin", origin=Origin.parse("http://example.org", None))
    head = Head(200, list(headers.items()), 1, 0, 0, [], True)
    digest = digest_to_verify(origin_route(upstream, target), head)
    assert (digest and digest.value.hex()) == found


def test_a_body_comes_from_a_peer_only_with_the_origins_digest_and_head(edge):
    a, b = edge.node("a"), edge.node("b", WARY)
    settled(edge.broker.url, "ab")
    small, large = body_of("small", 900), body_of("large", 3_000_000)
    blobs = {publish(edge, body, Note="old"): body for body in (small, large)}
    edge.route("/changed", b"one", X_Checksum_Sha256=sha256(b"one"))
    gone = publish(edge, b"gone")
    for target in (*blobs, "/changed", "/plain", gone):
        get(a, target)
    edge.told(a, b)
    before = metrics(b)
    edge.route("/changed", b"two", X_Checksum_Sha256=sha256(b"two"))
    edge.route(gone, b"no", 404)
    for target, body in blobs.items():
        publish(edge, body, Note="new")
        replies = [get(b, target) for _ in range(2)]
        assert [(r.source, r.headers["Note"], r.body) for r in replies] == [
            (source, "new", body) for source in ("peer", "local")
        ]
        assert bodies_sent(edge, target) == 1
    replies = [get(b, target) for target in ("/changed", "/plain", gone)]
    assert [(r.source, r.body) for r in replies] == [
        ("origin", x) for x in (b"two", body_of("/plain"), b"no")
    ]
    grown = {
        name: metrics(b)[name] - before[name]
        for name in ("verified_total", "unverified_total", "ledger_cost_total")
    }
    assert list(grown.values()) == [2, 3, 2 * 1 + 3 * 10]
    shown = cli_json("status", "--broker", edge.broker.url)["nodes"]
    assert shown["b"]["serving"]["unverified"] == 3 and "distrusted_by" not in shown["a"]
    assert metrics(b)["peer_failures_total"] == 0 and not any((b.objects / "drafts").iterdir())


def flipped(request, status, headers, body):
    send(request, status, headers, body[:-1] + bytes([body[-1] ^ 1]))


def shorter(request, status, headers, body):
    send(request, status, headers | {"Content-Length": len(body) - 1}, body[:-1])


def endless(request, status, headers, body):
    send(request, status, headers | {"Content-Length": None, "Transfer-Encoding": "chunked"}, b"")
    while True:
        request.wfile.write(b"%x\r\n%s\r\n" % (len(body), body))


def trickling(request, status, headers, body):
    send(request, status, headers, b"")
    for byte in body:
        request.wfile.write(bytes([byte]))
        time.sleep(0.2)


def unterminated(request, status, headers, body):
    send(request, status, headers | {"Content-Length": None, "Transfer-Encoding": "chunked"}, b"")
    request.wfile.write(b"%x\r\n%s\r\n" % (len(body), body))


def cut_short(request, status, headers, body):
    send(request, status, headers | {"Content-Length": None, "Connection": "close"}, body[:-1])
    request.close_connection = True


def relabelled(request, status, headers, body):
    send(request, status, headers | {"Content-Encoding": "gzip"}, body)


def without_accepting(request, status, headers, body):
    send(request, status, headers | {"Equicache-Expect": None}, body)


def wrong_headers(request, status, headers, body):
    send(request, status, headers | {"Content-Type": "text/html", "Set-Cookie": "x"}, body)


@pytest.mark.parametrize(
    ("trick", "size", "source", "accused"),
    [
        (flipped, 900, "origin", True),
        (flipped, 3_000_000, "origin", True),
        (shorter, 900, "origin", True),
        (endless, 3_000_000, "origin", True),
        (trickling, 900, "origin", False),
        (cut_short, 900, "origin", False),
        (relabelled, 900, "origin", False),
        (without_accepting, 900, "origin", False),
        (unterminated, 900, "peer", False),
        (wrong_headers, 900, "peer", False),
    ],
)
@pytest.mark.slow
def test_nothing_that_a_rogue_sends_reaches_a_client_or_the_store(
    edge, trick, size, source, accused
):
    rogue, wary = Rogue(edge, "a"), edge.node("b", WARY)
    settled(edge.broker.url, "ab")
    body = body_of("bait", size)
    target, other = publish(edge, body), publish(edge, b"other")
    rogue.tricks[target] = trick
    for wanted in (target, other):
        get(rogue.node, wanted)
    edge.told(rogue.node, wary)
    replies = [get(wary, target) for _ in range(2)]
    assert [(r.source, r.body == body) for r in replies] == [(source, True), ("local", True)]
    assert not {"Content-Type", "Set-Cookie"} & {name for r in replies for name in r.headers}
    assert not any((wary.objects / "drafts").iterdir())
    assert ('distrusted_peer{peer="a"}' in metrics(wary)) == accused
    if accused and size < 1000 and trick is flipped:
        for node in (wary, rogue.node):
            node.stop()
            node.start()
        shown = eventually(
            lambda: settled(edge.broker.url, "ab")["nodes"]["a"].get("distrusted_by")
        )
        assert "sent other bytes" in shown["b"]
        time.sleep(1)
        assert get(wary, other).source == "origin"
    rogue.shutdown()


def test_a_peer_that_answers_unasked_is_cut_off(edge):
    rogue, wary, sent = Rogue(edge, "a"), edge.node("b", WARY), []
    settled(edge.broker.url, "ab")

    def flood(request, *reply):
        send(request, *reply)
        time.sleep(0.3)
        try:
            for _ in range(8000):
                request.wfile.write(b"HTTP/1.1 204 No\r\nPad: %s\r\n\r\n" % (b"x" * 8000))
            sent.append("all")
        except OSError:
            sent.append("some")

    rogue.tricks[target := publish(edge, b"bait")] = flood
    get(rogue.node, target)
    edge.told(rogue.node, wary)
    assert get(wary, target).source == "peer"
    assert eventually(lambda: sent) == ["some"]
    rogue.shutdown()


def test_bodies_that_clients_do_not_read_keep_their_room_on_the_disk(edge):
    a, b = edge.node("a", capacity="100MiB"), edge.node("b", WARY, capacity="30MiB")
    settled(edge.broker.url, "ab")
    targets = [publish(edge, body_of(name, 20 * 2**20)) for name in "wxyz"]
    for target in targets:
        get(a, target)
    edge.told(a, b)
    before = metrics(b)["verified_total"]
    stalled = [connect(b.port) for _ in targets]
    for connection, target in zip(stalled, targets, strict=True):
        connection.request("GET", target)
        connection.response = connection.getresponse()
    assert 1 <= metrics(b)["verified_total"] - before <= 2
    for connection in stalled:
        connection.close()


def test_what_is_peculiar_to_the_head_request_is_not_passed_on(edge):
    a, b = edge.node("a"), edge.node("b", WARY)
    settled(edge.broker.url, "ab")
    get(a, target := publish(edge, b"body", Vary="Want-Repr-Digest"))
    edge.told(a, b)
    publish(edge, b"body", Vary="Want-Repr-Digest", Content_Digest="sha-256=:of nothing:")
    replies = [get(b, target) for _ in range(2)]
    assert [(r.source, r.headers.get("Content-Digest")) for r in replies] == [
        ("peer", None),
        ("local", None),
    ]


def test_a_legacy_peer_is_used_and_is_not_accused_of_an_old_version(edge):
    old, wary = edge.node("a", env=release.environment()), edge.node("b", WARY)
    settled(edge.broker.url, "ab")
    get(old, edge.route("/x", b"one"))
    edge.told(old, wary)
    assert get(wary, edge.route("/x", b"two", X_Checksum_Sha256=sha256(b"two"))).body == b"two"
    assert not any(name.startswith("distrusted") for name in metrics(wary))


def test_a_peers_invalidation_only_causes_a_validation_and_a_switch_forgets_its_bodies(edge):
    a, b = edge.group("ab")
    targets = ["/lied-about", "/changed", "/relayed", "/purged"]
    for target in targets:
        edge.origin.routes[target] = lambda request: request.tagged('"1"')
        get(b, target)
    get(a, "/taken")
    edge.told(a, b)
    assert get(b, "/taken").source == "peer"
    b.stop()
    settled(edge.broker.url, "a")
    cli("purge", "/relay", "--prefix", "--broker", edge.broker.url)
    b = edge.node("b", WARY)
    assert get(b, "/taken").source == "origin"
    settled(edge.broker.url, "ab")
    edge.origin.routes["/changed"] = lambda request: request.tagged('"2"', b"new")
    for target in targets[:2]:
        get(a, target, "POST", If_None_Match='"1"' if target == "/lied-about" else '"2"')
    cli("purge", "/purged", "--broker", edge.broker.url)
    for target in targets:
        eventually(lambda target=target: get(b, target).source == "origin")
    assert [get(b, target).body for target in targets[:2]] == [body_of(targets[0]), b"new"]
    assert [edge.origin.bodies[target] for target in targets] == [1, 2, 1, 2]


def test_apt_gets_verified_indexes_from_the_first_node(edge):
    packages = b"Package: hello\nVersion: 1\nArchitecture: all\nFilename: hello.deb\nSize: 1\n\n"
    listing = (
        f"Date: {formatdate(usegmt=True)}\nAcquire-By-Hash: yes\nComponents: main\nArchitectures: all\n"
        f"SHA256:\n {sha256(packages)} {len(packages)} main/binary-all/Packages\n"
    )
    edge.route("/dists/stable/InRelease", b"", 404)
    edge.route("/dists/stable/Release.gpg", b"", 404)
    edge.route("/dists/stable/Release", listing.encode())
    index = edge.route(f"/dists/stable/main/binary-all/by-hash/SHA256/{sha256(packages)}", packages)
    a, b = edge.node("a", WARY), edge.node("b", WARY)
    settled(edge.broker.url, "ab")
    for node in (a, b):
        home = edge.lab.folder / f"apt-{node.port}"
        for folder in ("etc/apt/apt.conf.d", "var/lib/apt/lists/partial", "var/cache/apt"):
            (home / folder).mkdir(parents=True)
        (home / "etc/apt/sources.list").write_text(
            f"deb [trusted=yes arch=all] http://127.0.0.1:{node.port} stable main\n"
        )
        (home / "conf").write_text(
            f'Dir "{home}"; Acquire::http::Proxy "DIRECT"; APT::Sandbox::User "root";'
        )
        env = {"APT_CONFIG": home / "conf", "PATH": os.environ["PATH"]}
        subprocess.run([tool("apt-get"), "update"], env=env, check=True, capture_output=True)
        [fetched] = (home / "var/lib/apt/lists").glob("*Packages")
        assert fetched.read_bytes() == packages
        edge.told(a, b)
    assert (edge.origin.count(index), bodies_sent(edge, index)) == (2, 1)


@pytest.mark.slow
def test_a_large_body_is_verified_in_flat_memory(edge):
    """Neither node may map enough memory to hold the body. `scripts/benchmark` takes a gigabyte."""
    piece, count, hashed = body_of("big", 2**20), 300, hashlib.sha256()
    for _ in range(count):
        hashed.update(piece)

    def big(request):
        request.head(Content_Length=count * len(piece))
        for _ in range(count * (request.command == "GET")):
            request.wfile.write(piece)

    target = f"/by-hash/SHA256/{hashed.hexdigest()}"
    edge.origin.routes[target] = big
    nodes = [edge.node(name, WARY, capacity="400MiB") for name in "ab"]
    settled(edge.broker.url, "ab")
    for node in nodes:
        process = psutil.Process(node.popen.pid)
        process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**28,) * 2)
        connection = connect(node.port)
        connection.request("GET", target)
        response = connection.getresponse()
        assert all(response.read(len(piece)) == piece for _ in range(count))
        edge.told(*nodes)
    assert bodies_sent(edge, target) == 1 and get(nodes[1], target, "HEAD").source == "local"
    for node in nodes:
        node.stop()
        shutil.rmtree(node.objects)
