"""Summaries, confirmations and the decoder."""

import random
import struct
import tracemalloc

import msgpack
import numpy as np
import pytest
import xxhash
from hypothesis import given, settings
from hypothesis import strategies as st

from equicache._api import live_result
from equicache._model.rules import SummaryRules
from equicache._wire import confirm, summaries
from equicache._wire import messages as m
from equicache._wire.endpoint import Arriving, Endpoint, Send, frame
from support.games import placements, random_game
from support.simulated import LiveGroup

TOPICS = [
    f"equicache/default/{t}" for t in ("all/n1", "to/n0/n1", "control", "demand/n0", "report/n1")
]


def keys(count, seed=0):
    return np.random.default_rng(seed).integers(2**64, size=count, dtype=np.uint64)


@pytest.mark.parametrize("codec", ["bloom", "pybloom"])
@pytest.mark.parametrize(("count", "rate"), [(10, 0.01), (10, 0.3), (1000, 0.01), (1000, 0.001)])
def test_a_filter_finds_its_members_and_keeps_its_rate(codec, count, rate):
    wrong = []
    for salt in range(20):
        summary = summaries.summarise(keys(count, salt), SummaryRules(codec, rate), salt)
        assert summaries.contains(summary, keys(count, salt)).all()
        wrong.append(summaries.contains(summary, keys(4000, 99)).mean())
    assert 0 < np.mean(wrong) < 1.6 * rate


def test_a_filter_is_as_the_protocol_page_describes_it():
    summary = summaries.summarise(keys(50), SummaryRules(), salt=7)
    table, mask = bytearray(len(summary.data)), 2**64 - 1
    for probe in range(1, summary.probes + 1):
        z = (7 + probe * 0x9E3779B97F4A7C15) & mask
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & mask
        z = (z ^ z >> 27) * 0x94D049BB133111EB & mask
        for key in keys(50).tolist():
            bit = ((key * (z ^ z >> 31 | 1) & mask) >> 32) * 8 * len(table) >> 32
            table[bit // 8] |= 1 << bit % 8
    assert bytes(table) == summary.data


def test_a_frame_is_as_the_protocol_page_describes_it():
    topic, [payload] = Endpoint("g", "a", 5).encode(Send("b", m.Need(77, None)))
    version, incarnation, checksum, body = msgpack.unpackb(payload)
    assert (topic, version, incarnation, msgpack.unpackb(body)) == (
        "equicache/g/to/b/a",
        1,
        5,
        [9, 77, None],
    )
    assert checksum == xxhash.xxh32_intdigest(struct.pack("<QQ", 1, 5) + body)


@given(st.integers(1, 3000), st.integers(0, 3000), st.integers(0, 99))
def test_a_confirmation_is_exact(asked, held, seed):
    theirs = np.sort(keys(held, seed))
    ours = np.unique(np.concatenate([keys(asked, seed + 100), theirs[::3]]))
    found = confirm.read(confirm.answer(confirm.ask(1, 0, ours, held), theirs), ours)
    if found is None:
        found = confirm.read(confirm.answer(confirm.ask(1, 1, ours, None), theirs), ours)
    assert (found == np.isin(ours, theirs)).all()


def test_a_shared_prefix_is_noticed():
    theirs = np.sort(keys(20))
    ours = theirs ^ np.uint64(1)
    assert confirm.read(confirm.answer(confirm.ask(1, 0, ours, 20), theirs), ours) is None


def test_pieces_arrive_in_any_order_and_a_resend_fills_the_gaps():
    sender, receiver = Endpoint("g", "a", 1, max_payload=512), Endpoint("g", "b", 1)
    body = m.Opening(1, 2, 3.0, True, None, summaries.listed(keys(500)))
    topic, payloads = sender.encode(Send(None, body))
    assert len(payloads) > 8 and max(map(len, payloads)) <= 512
    assert {type(receiver.decode(topic, payload).body) for payload in payloads[:0:-1]} == {Arriving}
    assert receiver.decode(topic, payloads[0]).body == body


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-3, 30) | st.integers(0, 2**64 - 1) | st.floats()
    | st.binary(max_size=17) | st.sampled_from(["n0", "n1", "exact", "bloom", "pybloom", ""]),
    lambda inner: st.lists(inner, max_size=7) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
)  # fmt: skip


@settings(max_examples=200)
@given(
    st.sampled_from(TOPICS),
    st.binary(max_size=60) | st.lists(VALUES, max_size=8).map(msgpack.packb),
)
def test_the_decoder_returns_a_message_or_counts_a_drop(topic, data):
    for payload in (data, frame(1, data)):
        endpoint = Endpoint("default", "n0", 1)
        message = endpoint.decode(topic, payload)
        assert (message is None) == (endpoint.traffic.dropped == 1) or data[1:2] == b"\0"


@pytest.mark.parametrize(
    "body",
    [
        b"\x94\x14\x01\xc2\x95\xdd\x00\x90\x00\x00",  # nine million names
        b"\x95\x00\x01\x01\x01\xc6\x7f\xff\xff\xff",  # two gigabytes of data
        b"\x96\x0a\x01\x01\x01\x93\xa5exact\x00\xc4\x00\xdf\x7f\xff\xff\xff",  # a huge map
        b"\x92\x02" + b"\x91" * 50_000,
        msgpack.packb([0, 1, 0, 2**40, b"x"]),
        msgpack.packb([5, 1, 1, 1.0, True, None, ["bloom", 2**31, b"x", 1, 0]]),
        msgpack.packb([20, 1, False, [["x"], struct.pack("<d", float("nan")), None, None, None]]),
        bytes(2**20 + 1),
    ],
    ids=range(8),
)
def test_a_claimed_length_allocates_nothing(body):
    payload = frame(1, body)
    for topic in TOPICS:
        endpoint = Endpoint("default", "n0", 1)
        tracemalloc.start()
        message, peak = endpoint.decode(topic, payload), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert message is None and endpoint.traffic.dropped == 1 and peak < 2**20


def garble(value, rng):
    if isinstance(value, list) and value and rng.random() < 0.95:
        at = rng.randrange(len(value))
        return [*value[:at], garble(value[at], rng), *value[at + 1 :]]
    if isinstance(value, bytes):
        return rng.choice([value[:-1], value * 2, b"", rng.randbytes(len(value))])
    return rng.choice(
        [None, 0, 1, 3, 2**62, 2**64 - 1, -1, 1e300, "n1", "ghost", [], ["n9"], b"x", True]
    )


@pytest.mark.parametrize("k", [None, 2])
def test_well_framed_nonsense_from_a_member_stops_no_node(k):
    for seed in range(42):
        game = random_game(seed, (3, 3), (80, 80), (20, 25), costs=(0, 1, 10), k=k)
        rng = random.Random(seed)
        group = LiveGroup(game.rules("bloom", 0.3), seed)
        liar = [group.start(game.entry(node)) for node in game.rates][seed % 3]
        group.wait(3)
        honest = group.network.publish

        def publish(host, recipient, topic, payload, liar=liar, rng=rng, honest=honest):
            if host is liar and recipient != "" and rng.random() < 0.5:
                _, incarnation, _, body = msgpack.unpackb(payload)
                payload = frame(incarnation, msgpack.packb(garble(msgpack.unpackb(body), rng)))
            honest(host, recipient, topic, payload)

        group.network.publish = publish
        for _ in range(3):
            group.inject({node: game.demand(node) for node in game.rates}, replace=True)
            group.wait(1.5)
        group.network.publish = honest
        group.network.crash(liar, will=True)
        result = live_result(group.settle())
        assert len(result.nodes) == 2, f"seed {seed}"
        game.assert_equilibrium(placements(result))
