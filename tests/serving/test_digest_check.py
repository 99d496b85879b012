"""A body whose name has a digest is checked as it arrives, under `--origin` too."""

import gzip
import http.client

import pytest

from support import release
from support.processes import metrics, settled
from support.sites import digest
from support.web import arrived, begin, body_of, finish, get

BROKEN = (http.client.IncompleteRead, ConnectionError)


def blob(name, size=1000):
    body = body_of(name, size)
    return f"/v2/a/blobs/{digest(body)}", body


@pytest.mark.parametrize("size", [1000, 3_000_000])
@pytest.mark.parametrize("how", ["length", "chunked", "as a range", "with credentials"])
def test_a_wrong_body_breaks_off_and_is_not_stored(solo, size, how):
    target, body = blob(f"{size} {how}", size)
    wrong = b"?" + body[1:]
    solo.answer(target, lambda r: r.chunked(wrong) if how == "chunked" else r.reply(wrong))
    headers = {"as a range": {"Range": "bytes=0-"}, "with credentials": {"Authorization": "a"}}
    with pytest.raises(BROKEN):
        get(solo.front, target, **headers.get(how, {}))
    solo.route(target, body)
    replies = [get(solo.front, target) for _ in range(2)]
    assert [(r.source, r.body) for r in replies] == [("origin", body), ("local", body)]


@pytest.mark.parametrize("place", ["/by-hash/SHA256/", "/v2/a/manifests/sha256:"])
def test_an_empty_body_is_an_error_unless_it_is_the_right_one(solo, place):
    assert get(solo.front, solo.route(place + digest(b"x")[7:], b"")).status == 502
    assert get(solo.front, solo.route(place + digest(b"")[7:], b"")).status == 200
    assert metrics(solo.front)['uncached_total{reason="wrong-digest",upstream="origin"}'] > 0


def test_every_client_of_a_shared_fetch_can_tell(solo):
    target, body = blob("crowd", 2_000_000)
    release_it = solo.hold(solo.route(target, body[:-1] + b"?"))
    clients = [begin(solo.front, target) for _ in range(3)]
    arrived(solo.front)
    release_it.set()
    for client in clients:
        with pytest.raises(BROKEN):
            finish(client)
    assert solo.origin.count(target) == 1


def test_a_part_or_an_encoded_body_is_relayed_unchecked_and_not_stored(solo):
    target, body = blob("encoded")
    solo.route(target, gzip.compress(body), Content_Encoding="gzip")
    assert [get(solo.front, target).source for _ in range(2)] == ["origin", "origin"]
    target, body = blob("part")
    assert get(solo.front, solo.route(target, body), Range="bytes=5-9").body == body[5:10]


def test_a_peers_truncated_copy_is_not_completed_by_its_own_length(edge):
    old = edge.node("old", env=release.environment(release.SECOND))
    new = edge.node("new")
    settled(edge.broker.url, ["old", "new"])
    target, body = blob("truncated", 5000)
    get(old, edge.route(target, body[:3000]))
    edge.told(old, new)
    edge.answer(target, lambda request: request.chunked(body))
    with pytest.raises(BROKEN):
        get(new, target)
    assert get(new, target).body == body


def test_a_wrong_copy_at_a_peer_of_the_second_release_spreads_no_further(edge):
    old = edge.node("old", env=release.environment(release.SECOND))
    new = edge.node("new")
    settled(edge.broker.url, ["old", "new"])
    target, body = blob("poisoned")
    assert get(old, edge.route(target, b"?" + body[1:])).body != body
    edge.told(old, new)
    edge.route(target, body)
    assert [get(new, target).body for _ in range(2)] == [body] * 2
    assert metrics(new)["wrong_bodies_total"] == 1
