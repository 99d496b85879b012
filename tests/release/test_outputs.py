"""What programs read from the second release is still there: routes, metrics and JSON fields."""

import contextlib
import json
import signal
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support import release
from support.processes import cli_json, eventually, settled
from support.web import connect, get

pytestmark = pytest.mark.slow


def ask_monitor(node, path):
    """Return the status, the content type and the text that the `--metrics` port answers."""
    with contextlib.closing(connect(urlsplit(node.monitor).port)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.headers["Content-Type"], response.read().decode()


def series(node):
    """Return the name, type and labels of each of a node's samples."""
    return {
        (sample.name, family.type, *sorted(sample.labels.items()))
        for family in text_string_to_metric_families(ask_monitor(node, "/metrics")[2])
        for sample in family.samples
    }


def fields(value, path=""):
    """Return the path and the JSON type of each value in a document."""
    if isinstance(value, dict):
        return set().union(*(fields(inner, f"{path}.{key}") for key, inner in value.items()))
    if isinstance(value, list):
        return {f"{path}: list"}.union(*(fields(inner, f"{path}[]") for inner in value))
    kind = "number" if type(value) in (int, float) else type(value).__name__
    return {f"{path}: {kind}"}


def test_a_plain_node_has_the_same_routes_and_metrics(lab):
    broker, scenario = lab.broker("embedded"), lab.scenario("")
    released = release.environment(release.SECOND)
    old = lab.node("a", scenario, broker.url, "--capacity", 1, env=released)
    new = lab.node("b", scenario, broker.url, "--capacity", 1)
    settled(broker.url, "ab")
    assert ("equicache_regret", "gauge") in series(old)
    assert series(old) - series(new) == set()
    for path, status in (("/metrics", 200), ("/health", 200), ("/other", 404)):
        assert ask_monitor(new, path)[:2] == ask_monitor(old, path)[:2]
        assert ask_monitor(new, path)[0] == status
    assert ask_monitor(new, "/health") == ask_monitor(old, "/health")


@pytest.mark.parametrize(("capacity", "trust"), [("100", "members"), ("1MiB", "origin")])
def test_a_serving_node_has_the_same_metrics_status_and_access_log(edge, capacity, trust):
    released = release.environment(release.SECOND)

    def start(name, peer, env):
        # Some metrics and fields appear only while a peer is accused.
        release.accuse(edge.lab.folder / name / "objects", edge.origin.url, peer)
        release.accuse(edge.lab.folder / name / "objects", edge.origin.url, "liar")
        log = ["--access-log", edge.lab.folder / f"{name}.log", "--access-log-format", "json"]
        node = edge.node(name, "--trust", trust, *log, capacity=capacity, env=env)
        get(node, f"/{name}")
        eventually(lambda: get(node, f"/{name}").source == "local")
        return node

    old, new = start("a", "b", released), start("b", "a", None)
    settled(edge.broker.url, "ab")

    expected = series(old) - {("equicache_distrusted_peer", "gauge", ("peer", "b"))}
    assert {
        ("equicache_distrusted_peer", "gauge", ("peer", "liar")),
        ("equicache_responses_total", "counter", ("source", "upload")),
        ("equicache_response_seconds_bucket", "histogram", ("le", "0.5"), ("source", "peer")),
    } <= expected
    assert expected - series(new) == set()

    # Each operator reports on both nodes, so all four pairs of versions are compared.
    command = ["status", "--broker", edge.broker.url, "--wait", 60]
    then, now = cli_json(*command, env=released), cli_json(*command)
    assert {".nodes.a.ledger.cost: number", ".nodes.a.distrusted_by.b: str"} <= fields(then)
    assert fields(then) - fields(now) == set()
    for part in ("ledger", "serving"):
        assert fields(then["nodes"]["a"][part]) == fields(then["nodes"]["b"][part])

    assert old.stop(signal.SIGTERM) == new.stop(signal.SIGTERM) == 0
    old_log, new_log = (
        [json.loads(line) for line in (edge.lab.folder / f"{name}.log").read_text().splitlines()]
        for name in "ab"
    )
    for line in (0, -1):  # the miss and the hit
        assert fields(old_log[line]) - fields(new_log[line]) == set()
        for key in ("client", "method", "status", "size", "source"):
            assert new_log[line][key] == old_log[line][key]


@pytest.mark.parametrize(
    "command",
    [
        "run campuses.toml --simulate --pact",
        "compare campuses.toml",
        "compare d2d.toml",
        "compare requests.csv --capacity 2KiB --sweep",
    ],
)
def test_results_and_comparisons_have_the_same_fields(command, tmp_path):
    verb, name, *options = command.split()
    file = release.checkout(release.SECOND) / "examples" / name
    if name == "requests.csv":
        file = tmp_path / name
        rows = [f"{time},node-{time % 2},/{time * time % 23},500\n" for time in range(200)]
        file.write_text("time,node,object,size\n" + "".join(rows))
    then = cli_json(verb, file, *options, env=release.environment(release.SECOND))
    assert fields(then) - fields(cli_json(verb, file, *options)) == set()
