"""`compare` on traces: the rivals by hand, and equicache's promise against them."""

import random

import pytest

import equicache
from equicache._compare import helper
from equicache._compare.caches import Gdsf, Lfuda, Lru, S3Fifo
from support import APACHE, BOSTON, EXAMPLES, NASA, public_trace
from support.processes import cli, cli_json


def hits(policy, capacity, text, sizes=None):
    """Return the requests, with the hits in upper case."""
    cache = policy(capacity, [(sizes or {}).get(chr(n), 1) for n in range(128)])
    seen = ""
    for letter in text.lower():
        if cache.use(ord(letter)):
            letter = letter.upper()
        else:
            cache.store(ord(letter))
        seen += letter
    return seen


@pytest.mark.parametrize(
    ("policy", "capacity", "worked", "sizes"),
    [
        (Lru, 2, "abAcAbcB", None),
        # a is used twice and goes to the main queue. b, used once, becomes a ghost, and so goes to
        # the main queue on its return. Both outlast the scan d to g.
        (S3Fifo, 3, "aAAbBcdbefgAB", None),
        # b and c return as ghosts, and the main queue is full. a was used, so it is reinserted; b goes.
        (S3Fifo, 2, "aAAbcAbcAb", None),
        # a has the key 3. b goes at 1, c at 2; then d has 3 too, and a, used earlier, goes.
        (Lfuda, 2, "aAAbcdeDa", None),
        # a has the key 2/4, b and c have 1: a goes though it was used twice. Under LFUDA it stays.
        (Gdsf, 5, "aAbcBa", {"a": 4}),
        (Lfuda, 5, "aAbcAb", {"a": 4}),
        (Lru, 3, "abAb", {"b": 4}),
    ],
)
def test_each_policy_by_hand(policy, capacity, worked, sizes):
    assert hits(policy, capacity, worked, sizes) == worked


def compared(tmp_path, rows, nodes, warmup=0, **scenario):
    lines = [",".join(map(str, (*row, 1)[:3])) for row in rows]
    (tmp_path / "t.csv").write_text("\n".join(["node,object,size", *lines]))
    if isinstance(nodes, int):
        given = equicache.load_scenario(tmp_path / "t.csv", capacity=nodes)
    else:
        demand = {"file": str(tmp_path / "t.csv")}
        given = equicache.load_scenario({"demand": demand, "nodes": nodes, **scenario})
    found = equicache.compare(given, warmup=warmup)
    return found, {name: s for name, s in found.strategies.items() if s.moved is not None}


def costs(strategies):
    return {name: [node.cost for node in s.nodes.values()] for name, s in strategies.items()}


def test_a_replay_by_hand(tmp_path):
    """crc32 sends p to the second of two nodes, and t to the first."""
    rows = ["ap", "bp", "bt", "ap", "bp", "at"]
    with pytest.raises(equicache.InputError, match="warmup"):
        compared(tmp_path, rows, 1, warmup=1)
    found, strategies = compared(tmp_path, rows, 1)
    expected = {"alone-lru": [20, 30], "digest-lru": [20, 12], "hash-lru": [11, 10]}
    expected["equilibrium-frozen"] = [30, 30]  # Without a warm-up it holds nothing.
    for policy in ("s3fifo", "lfuda"):
        expected[f"alone-{policy}"], expected[f"sibling-{policy}"] = [20, 30], [11, 12]
        expected[f"hash-{policy}"] = [11, 10]
    assert {n: paid for n, paid in costs(strategies).items() if "equicache" not in n} == expected
    assert strategies["digest-lru"].nodes["a"].served_to_peers == 2
    assert found.best_rival == "hash-lru"


def test_hashing_keeps_an_eighth_for_copies(tmp_path):
    """With a capacity of 8, a keeps one copy. p and q both live at b."""
    paid = costs(compared(tmp_path, ["ap", "ap", "aq", "ap", "ap", "bp"], 8)[1])
    assert paid["hash-s3fifo"][0] == paid["hash-lfuda"][0] == 10 + 0 + 10 + 1 + 0
    assert paid["hash-lru"][0] == 10 + 1 + 10 + 1 + 1


def test_a_sibling_counts_a_peers_request_as_a_use(tmp_path):
    paid = costs(compared(tmp_path, ["ap", "aq", "bp", "bp", "ar", "ap"], 2)[1])
    assert paid["sibling-lfuda"] == paid["sibling-s3fifo"] == [30, 2]


def test_every_strategy_obeys_and_pays_for_permanent_and_blacklisted_objects(tmp_path):
    nodes = [{"name": "a", "capacity": 2, "permanent": ["logo", "unused"], "blacklist": ["x"]}]
    rows = [("a", name) for name in ("logo", "y", "y")]
    for strategy in compared(tmp_path, rows, nodes)[1].values():
        assert (strategy.cost, strategy.moved) == (40, 2)  # They fill the cache, so y misses.
    nodes[0]["capacity"] = 5
    for strategy in compared(tmp_path, [("a", "x")] * 4, nodes, warmup=0.5)[1].values():
        assert (strategy.cost, strategy.moved) == (20, 0)


def test_costs_per_byte_and_the_origins_share_of_bytes(tmp_path):
    nodes = [{"name": name, "capacity": "1KB"} for name in "ab"]
    rows = [("a", "p", 100), ("a", "p", 100), ("b", "p", 100), ("b", "t", 700)]
    strategies = compared(tmp_path, rows, nodes, costs={"per": "byte"})[1]
    assert costs(strategies)["equicache"] == costs(strategies)["sibling-gdsf"] == [1000, 7100]
    assert costs(strategies)["alone-equicache"] == [1000, 8000]
    assert strategies["equicache"].origin_byte_share == 0.8


def test_a_node_that_hashing_harms_is_flagged(tmp_path):
    pairs = [("quiet", "p"), *(("busy", f"o{n}") for n in range(9))]
    (file := tmp_path / "t.csv").write_text(
        "node,object\n" + "".join(f"{n},{o}\n" for n, o in pairs) * 50
    )
    found = equicache.compare(equicache.load_scenario(file, capacity=1)).strategies
    assert (
        found["hash-lru"].mistreated == ["quiet"]
        and found["hash-lru"].nodes["quiet"].worse_than_alone
    )
    assert found["hash-lru"].nodes["quiet"].worse_than_best_alone
    assert found["equicache"].mistreated == []


def traffic(kind, rng):
    def popular():
        return int(400 ** rng.random())

    recent = {name: [0] for name in "abcd"}
    nodes = "abcd" if kind == "bursty" else "abcd" + "a" * 9  # Otherwise a is ten times as busy.
    for number in range(8000):
        node = rng.choice(nodes)
        if kind == "bursty":  # Each node has its own objects, each popular only briefly.
            past = recent[node]
            past.append(rng.choice(past[-25:]) if rng.random() < 0.8 else number)
            yield node, f"{node}{past[-1]}"
        elif node == "a":
            yield node, number % 400 if kind == "crawler" else 400 - popular()
        else:
            yield node, popular()


@pytest.mark.parametrize("kind", ["crawler", "busy", "bursty"])
def test_no_node_pays_much_more_than_with_its_best_cache_alone(tmp_path, kind):
    paid = costs(compared(tmp_path, traffic(kind, random.Random(0)), 20, warmup=0.5)[1])
    alone = [own for name, own in paid.items() if name.startswith("alone-")]
    for ours, *others in zip(paid["equicache"], *alone, strict=True):
        assert ours <= 1.02 * min(others)


@pytest.mark.parametrize(
    ("name", "capacity", "legacy", "rival", "share"),
    [
        (NASA, 50, [4.2907, 2.3504, 2.1698], "hash-s3fifo", 0.96),
        (APACHE, 50, [4.4792, 2.7003, 2.5932], "hash-s3fifo", 1.05),
        (BOSTON, 200, [1.0896, 0.9431], "digest-lru", 0.99),
    ],
)
@pytest.mark.slow
def test_public_logs(name, capacity, legacy, rival, share):
    found = cli_json("compare", public_trace(name), "--nodes", 8, "--capacity", capacity)
    paid = {name: strategy["cost_per_request"] for name, strategy in found["strategies"].items()}
    assert list(paid.values())[: len(legacy)] == pytest.approx(legacy, abs=5e-5)
    assert found["best_rival"] == rival and paid["equicache"] <= share * paid[rival]
    nodes = found["strategies"]["equicache"]["nodes"].values()
    assert not any(node["worse_than_best_alone"] for node in nodes)


def test_the_second_process_changes_nothing_and_alone_is_a_group_of_one(tmp_path, monkeypatch):
    rows = [row for row in traffic("busy", random.Random(0)) if row[0] != "a"]
    found, strategies = compared(tmp_path, rows, 20)
    lone = compared(tmp_path, [row for row in rows if row[0] == "b"], 20)[1]
    assert lone["equicache"].cost == strategies["alone-equicache"].nodes["b"].cost
    monkeypatch.setattr(helper, "_MIN_REQUESTS_FOR_CHILD", 0)
    monkeypatch.setattr(helper.os, "cpu_count", lambda: 2)
    monkeypatch.setattr(helper, "replay_rivals", None)  # A fallback to this process would fail.
    assert compared(tmp_path, rows, 20)[0] == found


def test_the_printed_table_is_short_and_ends_in_a_verdict():
    given = [EXAMPLES / "access.log.gz", "--nodes", 4, "--capacity", "2MB", "--cost-per", "byte"]
    lines = cli("compare", *given).stdout.splitlines()
    assert len(lines) == 11 and lines[-2].startswith("equicache costs")
    assert lines[-1] == "Under equicache no node pays more than with its best cache alone."
