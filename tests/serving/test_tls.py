"""HTTPS for clients and between peers, and addresses that are not the member's."""

import signal
import ssl
import time

import aiomqtt
import pytest
from multidict import CIMultiDict

from equicache._serving.upstream.peer_link import Patience, PeerLink
from equicache._serving.upstream.peer_protocol import GREETING, Role
from equicache._wire.endpoint import Endpoint
from equicache._wire.messages import StoreSummary
from support import release
from support.certificates import certificate
from support.processes import eventually, metrics, settled
from support.rogue import Rogue
from support.web import Origin, body_of, get


def secure(edge, name, *options, files=None):
    own, key = files or certificate(edge.lab.folder, name, host="IP:127.0.0.1")
    node = edge.node(name, "--tls-cert", own, "--tls-key", key, *options)
    node.tls = ssl.create_default_context(cafile=own)
    return node


def test_peers_use_the_announced_certificate_through_a_reload_and_a_legacy_one_does_not_ask(edge):
    a, b, old = secure(edge, "a"), edge.node("b"), edge.node("c", env=release.environment())
    settled(edge.broker.url, "abc")
    get(a, "/kept")
    edge.told(a, b)
    assert get(old, "/kept").source == "origin"
    assert metrics(old)["peer_failures_total"] == metrics(old)["messages_dropped_total"] == 0
    own, key = certificate(edge.lab.folder, "a", host="IP:127.0.0.1")
    a.send(signal.SIGHUP)
    eventually(lambda: "reloaded the certificate" in a.log)
    with pytest.raises(ssl.SSLCertVerificationError):
        get(a, "/kept")
    a.tls = ssl.create_default_context(cafile=own)
    edge.told(a, b)
    key.write_text("half written")
    a.send(signal.SIGHUP)
    eventually(lambda: "the certificate stays as it was" in a.log)
    assert get(a, "/kept").source == "local"


def asked_in_vain(edge, holder, asker):
    def once():
        target = f"/private/{len(edge.origin.seen)}"
        get(holder, target)
        time.sleep(0.1)
        reply = get(asker, target, Secret="x")
        assert (reply.source, reply.body) == ("origin", body_of(target))
        return "cannot reach a" in asker.log or metrics(asker)["peer_failures_total"]

    eventually(once)


@pytest.mark.parametrize("kind", ["plain", "legacy", "tls", "other certificate", "no tls"])
@pytest.mark.slow
def test_an_address_that_is_not_the_members_gets_nothing_of_a_clients(edge, kind):
    files, context = certificate(edge.lab.folder, "a", host="IP:127.0.0.1"), None
    if kind in ("tls", "other certificate"):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*(files if kind == "tls" else certificate(edge.lab.folder, "x")))
    service = Origin(context)
    advertise = ("--advertise", service.url.removeprefix("http://"))
    if kind in ("plain", "legacy"):
        a = edge.node("a", *advertise, env=release.environment() if kind == "legacy" else None)
    else:
        a = secure(edge, "a", *advertise, files=files)
    b = edge.node("b", *["--trust=origin"] * (kind == "legacy"))
    settled(edge.broker.url, "ab")
    for number in range(200 * (kind == "legacy")):
        edge.route(f"/private/{number}", X_Checksum_Sha256="0" * 64)
    asked_in_vain(edge, a, b)
    service.shutdown()
    assert {target for _, target, _ in service.seen} == (
        {GREETING} if kind in ("plain", "legacy", "tls") else set()
    )
    assert not any("Secret" in headers for *_, headers in service.seen)


def test_each_answer_needs_its_proof_and_a_peer_learns_nothing_of_the_client(edge):
    rogue, b = Rogue(edge, "a"), edge.node("b")
    settled(edge.broker.url, "ab")
    rogue.tricks["/x"] = lambda request, *_: request.reply(b"forged", Equicache_Proof="0" * 64)
    get(rogue.node, "/x")
    edge.told(rogue.node, b)
    reply = get(b, "/x", Cookie="secret", X_Forwarded_For="192.0.2.7")
    rogue.shutdown()
    assert (reply.source, reply.body) == ("origin", body_of("/x"))
    [told] = [headers for _, target, headers in rogue.seen if target == "/x"][:1]
    assert not {"Cookie", "X-Forwarded-For"} & {*told}
    addresses = [h["X-Forwarded-For"] for _, seen, h in edge.origin.seen if seen == "/x"]
    assert addresses[:2] == ["127.0.0.1", "192.0.2.7, 127.0.0.1"]


async def test_under_tls_a_member_cannot_pass_off_another_as_itself(edge):
    """It announces the other's address, key and certificate, which every member knows."""
    node, heard = secure(edge, "a"), []
    reader = Endpoint("default", "b", 1)
    eventually(lambda: "connected to" in node.log)
    async with aiomqtt.Client("127.0.0.1", edge.broker.port) as client:
        await client.subscribe("equicache/default/all/a")
        node.send(signal.SIGHUP)  # It then announces itself again.
        async for message in client.messages:
            heard.append(reader.decode(str(message.topic), message.payload).body)
            if isinstance(heard[-1], StoreSummary):
                break
    for name, proven in (("a", True), ("impostor", False)):
        link = PeerLink(name, heard[-1], greet=True)
        response = await link.send("GET", "/x", CIMultiDict(), Role.MISS, Patience(5, 10))
        await link.close()
        assert (response is not None) == proven
