"""`compare --sample`: what is read, what is estimated, and what the verdict admits."""

import gzip
import json
import zlib

import numpy as np
import pytest

import equicache
from equicache._catalogue import FORMS
from equicache._compare.replayed import time_left
from equicache._inputs.scenario.load import load_setup
from equicache._inputs.source import Source
from equicache._inputs.traces import replay, requests, sampler
from equicache._inputs.traces.batch import ReadOptions
from equicache._model.sampling import Sampling, in_sample
from support import CASES, EXAMPLES
from support.processes import cli, cli_json


def zipf_log(path, count=30_000, objects=20_000, slope=0.9, seed=0):
    """Node b makes its requests in the last third only, and half of those there."""
    rng = np.random.default_rng(seed)
    popularity = np.arange(1, objects + 1) ** -slope
    wanted = rng.choice(objects, count, p=popularity / popularity.sum())
    late = (np.arange(count) > count * 2 / 3) & (rng.random(count) < 0.5)
    rows = [
        ("ab"[n], f"/o{o}", 100 + o % 900)
        for n, o in zip(late.tolist(), wanted.tolist(), strict=True)
    ]
    path.write_text("node,object,size\n" + "".join(f"{n},{o},{s}\n" for n, o, s in rows))
    return rows


def sampled(paths, sampling):
    options = ReadOptions(sampling=sampling)
    return load_setup([*map(Source.of, paths)], FORMS, None, 100, options)


def listed(setup, trace):
    pairs = zip(trace.node.tolist(), trace.object.tolist(), strict=True)
    return [(setup.entries[n].name, trace.names[o], trace.size[o]) for n, o in pairs]


def taken(rows, sampling, share):
    inside = in_sample(sampling.ranks([name for _, name, _ in rows]), share)
    return [row for row, keep in zip(rows, inside, strict=True) if keep]


@pytest.mark.parametrize("share", [0.3, 0.02, None])
def test_a_sample_is_every_request_for_its_objects_and_nothing_else(tmp_path, monkeypatch, share):
    monkeypatch.setattr(sampler, "AUTO_REQUESTS", 1000)
    rows, sampling = zipf_log(tmp_path / "t.csv"), Sampling(share)
    setup = sampled([tmp_path / "t.csv"], sampling)
    (tmp_path / "t.csv").unlink()  # It is not read again.
    trace = setup.replay(sampling)
    found = listed(setup, trace)
    assert found == taken(rows, sampling, trace.sample.share)
    assert trace.sample.share == share or (500 < len(found) < 1400 and trace.sample.share < 0.04)
    assert sum(setup.demand(node).rate.sum() for node in "ab") == len(found)
    for start in (0, 0.5, 0.8):
        later = [node for node, _, _ in rows[int(start * len(rows)) :]]
        true = [later.count(node) for node in "ab"]
        assert trace.sample.requests_after(start) == pytest.approx(true, abs=8)


def test_auto_gives_several_logs_one_share_and_drops_an_object_that_is_too_hot(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(sampler, "AUTO_REQUESTS", 1000)
    sampling = Sampling(None)
    names = [f"/o{number}" for number in range(3000)]
    hot = names[np.argsort(sampling.ranks(names))[20]]
    logs = {"long": names * 3 + [hot] * 5000, "short": names[:1500]}
    for node, wanted in logs.items():
        (tmp_path / f"{node}.csv").write_text("object\n" + "\n".join(wanted) + "\n")
    setup = sampled([tmp_path / f"{node}.csv" for node in logs], sampling)
    trace = setup.replay(sampling)
    rows = [(node, name, -1) for node, wanted in logs.items() for name in wanted]
    assert sorted(listed(setup, trace)) == sorted(taken(rows, sampling, trace.sample.share))
    assert 40 < len(trace.node) < 90 and trace.sample.requests_after(0).tolist() == [14000, 1500]


def test_the_sample_is_independent_of_the_rivals_hash_and_follows_the_seed():
    names = [f"/o{number}" for number in range(40_000)]
    first, second = (in_sample(Sampling(0.1, seed).ranks(names), 0.1) for seed in (0, 1))
    homes = np.array([zlib.crc32(name.encode()) % 8 for name in names])
    assert np.bincount(homes[first]) == pytest.approx([500] * 8, rel=0.2)
    assert (first & second).sum() == pytest.approx(400, rel=0.2)


def test_the_limits_apply_to_the_sample(tmp_path, monkeypatch):
    zipf_log(tmp_path / "t.csv", 5000)
    scenario = equicache.load_scenario(tmp_path / "t.csv", capacity=100)
    monkeypatch.setattr(replay, "MAX_REPLAY", 1500)
    monkeypatch.setattr(requests, "MAX_OBJECTS", 1500)
    for sample in (None, 0.5):
        with pytest.raises(equicache.InputError, match=r"which is the limit|use --sample auto"):
            equicache.compare(scenario, sample=sample)
    assert equicache.compare(scenario, sample=0.1).strategies["equicache"].requests == 2500


def test_memory_follows_the_sample(monkeypatch):
    monkeypatch.setattr(sampler, "AUTO_REQUESTS", 1000)
    own, most = sampler.Sampler(Sampling(None)), 0
    for block in range(200):
        ranks = own.numbers([f"/{block}/{number}" for number in range(500)])
        own.note_sizes(ranks, np.ones(500, dtype=np.int64))
        own.add(np.zeros(500, dtype=np.int64), ranks, 1)
        most = max(most, len(own), own.kept, len(own._sizes))
    assert most < 3000


def test_estimates_lie_within_the_margin_whether_or_not_the_hottest_object_is_drawn(tmp_path):
    zipf_log(tmp_path / "t.csv", 24_000, slope=1.1)  # An eighth of all requests is for /o0.

    def compare(seed, **options):
        given = {"capacity": 400, "seed": seed, "costs": (1, 3, 10)}
        return equicache.compare(equicache.load_scenario(tmp_path / "t.csv", **given), **options)

    exact = compare(0).strategies
    drawn = {bool(in_sample(Sampling(0.3, s).ranks(["/o0"]), 0.3)[0]): s for s in range(20)}
    assert len(drawn) == 2
    for seed in drawn.values():
        found = compare(seed, sample=0.3)
        assert list(found.strategies) == list(exact) and 0.02 < found.margin < 0.2
        for name, own in found.strategies.items():
            assert own.cost == pytest.approx(exact[name].cost, rel=min(0.1, found.margin)), name
            assert own.requests == pytest.approx(12_000)
            assert own.nodes["b"].requests == pytest.approx(exact[name].nodes["b"].requests, abs=8)
            assert own.local_share == pytest.approx(exact[name].local_share, abs=0.06), name
            assert (own.nodes["a"].capacity, own.nodes["a"].placement) == (400, None)
        served = exact["digest-lru"].served_to_peers
        assert found.strategies["digest-lru"].served_to_peers == pytest.approx(served, rel=0.3)
        low, high = found.strategies["equicache"].saving_interval
        assert low < 1 - exact["equicache"].cost / exact[found.best_rival].cost < high
        assert high - low < 2 * found.margin


def test_a_hot_object_that_fits_nowhere_and_is_not_drawn_widens_the_margin():
    rows = [{"object": f"/o{n % 401}", "size": 100} for n in range(4000)]
    rows[::3] = [{"object": "/huge", "size": 10**9}] * 1334
    seed = next(s for s in range(9) if not in_sample(Sampling(0.5, s).ranks(["/huge"]), 0.5)[0])
    scenario = equicache.load_scenario(
        {}, demand=rows, nodes=2, capacity="60kB", costs=(1, 2, 10), seed=seed
    )
    exact, found = (equicache.compare(scenario, sample=share) for share in (None, 0.5))
    ours, true = (each.strategies["equicache"].cost for each in (found, exact))
    assert true > 2 * ours and found.margin > 1


def test_without_hits_the_estimate_and_its_margin_are_those_of_a_survey():
    sizes = np.random.default_rng(0).integers(1, 1000, 4000)
    names = [f"/o{number}" for number in range(len(sizes))]
    given = {"object": names, "size": sizes}
    scenario = equicache.load_scenario({}, demand=given, nodes=1, capacity=10**6, cost_per="byte")
    found = equicache.compare(scenario, sample=0.25, warmup=0)
    drawn = sizes[in_sample(Sampling(0.25).ranks(names), 0.25)]
    assert found.strategies["equicache"].cost_per_request == pytest.approx(10 * drawn.mean())
    error = np.sqrt(0.75 / len(drawn)) * drawn.std() / drawn.mean()
    assert found.margin == pytest.approx(1.96 * error, rel=0.05)
    assert "too small to tell whether equicache or alone-lru is cheaper" in found._repr_html_()


def test_the_warm_up_ends_at_its_place_in_the_whole_trace():
    names = np.array([f"/o{number}" for number in range(40)])
    drawn_first = names[np.argsort(Sampling(0.2).ranks(names.tolist()))]
    scenario = equicache.load_scenario({}, demand=drawn_first, nodes=1, capacity=5)
    with pytest.raises(equicache.InputError, match="no request after the warm-up"):
        equicache.compare(scenario, sample=0.2)


def test_a_sample_of_one_object_is_too_small_however_large_the_caches_are():
    names = [f"/o{number}" for number in range(5)]
    seed = next(s for s in range(50) if in_sample(Sampling(0.2, s).ranks(names), 0.2).sum() == 1)
    scenario = equicache.load_scenario({}, demand=names * 40, nodes=2, capacity=10**6, seed=seed)
    assert equicache.compare(scenario, sample=0.2, warmup=0).margin > 1


def test_the_command_a_pipe_and_python_agree_and_a_whole_sample_is_exact(tmp_path):
    log, given = EXAMPLES / "access.log.gz", ("--nodes", 3, "--capacity", "4MB", "--seed", 7)
    scenario = equicache.load_scenario(log, nodes=3, capacity="4MB", seed=7)
    expected = json.loads(equicache.compare(scenario, sample=0.25).to_json())
    assert cli_json("compare", log, *given, "--sample", 0.25) == expected
    text = gzip.decompress(log.read_bytes()).decode()
    assert cli_json("compare", "-", *given, "--sample", 0.25, input=text) == expected
    done = cli("compare", log, *given, "--sample", "auto", "--json", tmp_path / "auto.json")
    whole = equicache.load_result(tmp_path / "auto.json")
    assert (whole.sample, whole.margin) == (1, 0) and "figures are exact" in done.stdout
    assert whole.strategies == equicache.compare(scenario).strategies


@pytest.mark.parametrize("options", [[20], ["2MB", "--cost-per", "byte"]], ids=["tiny", "bytes"])
def test_the_verdict_says_when_a_sample_is_too_small(tmp_path, options):
    given = (EXAMPLES / "access.log.gz", "--nodes", 4, "--sample", 0.2, "--capacity", *options)
    out = cli("compare", *given, "--html", tmp_path / "p.html").stdout
    assert "a sample of 0.2 of the objects" in out and "margin of" in out
    assert "too small to tell: give --sample a greater share" in out
    assert "<h1>The sample is too small to tell" in (tmp_path / "p.html").read_text()


def test_a_scenario_keeps_its_restrictions_and_loses_its_fixed_placements(tmp_path):
    zipf_log(tmp_path / "t.csv", 4000)
    pinned = json.dumps([f"/o{number}" for number in range(12)])
    (tmp_path / "s.toml").write_text(
        f'[demand]\nfile = "t.csv"\n[[nodes]]\nname = "a"\ncapacity = "1300B"\npermanent = {pinned}\n'
        '[[nodes]]\nname = "b"\ncapacity = 0\n'
    )
    done = cli("compare", tmp_path / "s.toml", "--sample", 0.5, "--sweep", "--json", "-")
    found = json.loads(done.stdout)
    assert done.stderr.count("fixed placements are left out") == 1
    assert "equilibrium" not in found["strategies"]
    nodes = found["strategies"]["alone-lru"]["nodes"]
    assert nodes["a"]["local_share"] > 0.05 and nodes["b"]["local_share"] == 0
    assert all(point["margin"] > 0 for point in found["sweep"])
    row = next(line for line in done.stderr.splitlines() if line.startswith("(margin)"))
    assert row.split()[1:] == [f"{point['margin']:.1%}" for point in found["sweep"]]


@pytest.mark.parametrize(
    ("given", "sample", "message"),
    [
        *(([], bad, "must be auto, or above 0 and at most 1") for bad in (0, 1.5, "nan", "10%")),
        ([], 1e-9, "too small to tell anything"),
        ([CASES / "two-nodes.toml"], 0.1, "--sample is for a replay"),
        ([EXAMPLES / "two-caches.csv", "--capacity", 1], 0.1, "--sample is for a replay"),
    ],
)
def test_what_cannot_be_sampled_is_refused(given, sample, message):
    given = given or [EXAMPLES / "access.log.gz", "--nodes", 2, "--capacity", 9]
    assert message in cli("compare", *given, "--sample", sample, check=2).stderr


def test_a_permanent_object_without_a_size_is_refused_if_the_sample_would_have_it(tmp_path):
    zipf_log(tmp_path / "t.csv", 100)
    (tmp_path / "s.toml").write_text(
        '[demand]\nfile = "t.csv"\n[[nodes]]\nname = "a"\ncapacity = "9kB"\npermanent = ["/typo"]\n'
        '[[nodes]]\nname = "b"\ncapacity = 1\n'
    )
    with pytest.raises(equicache.InputError, match="permanent object '/typo' has no size"):
        load_setup(
            [Source.of(str(tmp_path / "s.toml"))],
            FORMS,
            None,
            None,
            ReadOptions(sampling=Sampling(None)),
        )


def test_unreadable_rows_are_counted_in_a_sample_too(tmp_path):
    rows = [f"a, /o{number} " for number in range(200)] + ["a, ", "a," + "x" * 20_000]
    (tmp_path / "t.csv").write_text("node,object\n" + "\n".join(rows) + "\n")
    done = cli("compare", tmp_path / "t.csv", "--capacity", 9, "--sample", 0.5)
    assert "200 requests before sampling, 0 left out, 2 unreadable" in done.stderr


def test_a_long_replay_shows_the_time_left_and_suggests_a_sample():
    def shown(seconds, suggest=True):
        lines, clock = [], iter([0, seconds])
        time_left(lines.append, 1000, suggest=suggest, clock=lambda: next(clock))(250)
        return lines[0]

    assert shown(10) == "replaying: 25%, about 30 s left"
    assert shown(200) == "replaying: 25%, about 10 min left; --sample auto is quicker"
    assert shown(3600, suggest=False) == "replaying: 25%, about 3.0 h left"
