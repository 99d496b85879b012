"""Logs as servers and their collectors write them, and what the reader says about each."""

import csv
import gzip
import io
import json

import pytest

from support import APACHE, NASA, ROOT, public_trace, release
from support.processes import cli

AWKWARD = ROOT / "tests/awkward"
OPTIONS = {
    "json-column-option": ["--column", "client=xff"],
    "numbered-with-header": ["--column", "object=2"],
    "nexus": ["--log-format", '%h %l %u %t "%r" %s %{Content-Length}i %b %D "%{User-Agent}i"'],
    "arc-single-blocks": ["--log-format", "$object $blocks $unused $number"],
}


def line(target="/a", client="192.0.2.1", status=200, rest=""):
    return f'{client} - - [01/Jan/2025:00:00:00 +0000] "GET {target} HTTP/1.1" {status} 5{rest}'


def table(text):
    return sorted(map(tuple, csv.reader(io.StringIO(text))))


@pytest.fixture
def demand(tmp_path):
    def demand(lines, *options, check=0):
        (tmp_path / "log").write_text("\n".join(lines) + "\n")
        return cli("demand", tmp_path / "log", *options, check=check)

    return demand


@pytest.mark.parametrize(
    "name", sorted(p.name.split(".")[0] for p in AWKWARD.glob("*.expected.csv"))
)
def test_an_awkward_file_gives_its_demand(name):
    expected = (AWKWARD / f"{name}.expected.csv").read_text()
    files = [p for p in AWKWARD.glob(f"{name}.*") if "expected" not in p.name]
    options = ["--nodes", 2 if "node-2" in expected else 1]
    options += OPTIONS.get(name, [])
    done = cli("demand", *(files or sorted((AWKWARD / name).iterdir())), *options)
    assert table(done.stdout) == table(expected) and ": read as " in done.stderr
    assert "probably" not in done.stderr


@pytest.mark.parametrize(
    ("name", "doubt"), [("nexus.log", "all sizes are 0"), ("arc-single-blocks.lis", "one object")]
)
def test_a_file_that_values_cannot_tell_gets_a_warning(name, doubt):
    [warning, *_] = (t for t in cli("demand", AWKWARD / name).stderr.splitlines() if "warning" in t)
    assert doubt in warning and "--log-format" in warning


@pytest.mark.parametrize(
    ("wrap", "named"),
    [
        (lambda text: f"2025-01-01T00:00:00.123456789Z stdout F {text}", "Kubernetes"),
        (
            lambda text: (
                f"2025-01-01T00:00:00Z stdout P {text[:30]}\n2025-01-01T00:00:00Z stdout F {text[30:]}"
            ),
            "Kubernetes",
        ),
        (lambda text: f"\x1b[36mweb-1  |\x1b[0m {text}", "Compose"),
        (lambda text: f"<190>1 2025-01-01T00:00:00Z edge nginx 7 - - {text}", "syslog"),
        (lambda text: json.dumps({"MESSAGE": text, "_PID": "7"}), "JSON"),
    ],
)
@pytest.mark.parametrize(
    "inner", [line, lambda t, status: json.dumps({"Path": t, "STATUS": status, "bytes_sent": 5})]
)
def test_wrappers_come_off_either_kind_of_line(demand, wrap, named, inner):
    done = demand(wrap(inner(t, status=s)) for t, s in [("/a", 200), ("/a", 200), ("/b", 404)])
    assert done.stdout.splitlines()[1:] == ["node-1,/a,2,5"] and f"inside {named}" in done.stderr


@pytest.mark.parametrize(
    "lines",
    [
        ["Cs-Uri-Stem,CS-URI-QUERY,Response_Code,sent,colour", "/a,x=1,200,5,red", "/b,,404,5,red"],
        [
            "#Fields: Cs-Uri-Stem CS-URI-QUERY Response_Code sent colour",
            "/a x=1 200 5 red",
            "/b - 404 5 red",
        ],
        [
            json.dumps(
                {
                    "Cs-Uri-Stem": t,
                    "CS-URI-QUERY": "x=1",
                    "Response_Code": s,
                    "sent": 5,
                    "colour": "red",
                }
            )
            for t, s in [("/a", 200), ("/b", 404)]
        ],
    ],
    ids=["csv", "w3c", "json"],
)
def test_one_table_of_names_and_the_column_option_serve_all_three(demand, lines):
    said = demand(lines).stderr
    assert "status = Response_Code" in said and "missing: client, method, size" in said
    assert "unused: sent, colour" in said
    assert demand(lines, "--column", "size=sent").stdout.splitlines()[1:] == ["node-1,/a?x=1,1,5"]
    assert "there is no column 'sant'" in demand(lines, "--column", "size=sant", check=2).stderr


def test_the_column_option_is_refused_where_it_would_do_nothing(demand):
    assert "--column" in demand([line()] * 3, "--column", "client=xff", check=2).stderr


def test_a_lopsided_spread_is_named_and_forwarded_addresses_or_ports_do_not_mislead(demand):
    def spread(lines):
        done = demand(lines, "--nodes", 4)
        return len({row[0] for row in table(done.stdout)}) - 1, "load balancer" in done.stderr

    assert spread(line() for _ in range(200)) == (1, True)
    assert spread(line(rest=f' "-" "curl" "10.0.0.{n}"') for n in range(200)) == (4, False)
    assert spread(["url,client", *(f"/a,192.0.2.1:{n}" for n in range(200))]) == (1, True)


def test_rotated_files_are_one_log_only_beside_their_current_one(tmp_path):
    for name, text in {
        "edge": line("/c"),
        "edge.1": "",
        "edge.2": line("/b"),
        "edge.3": line(),
    }.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "edge.10.gz").write_bytes(gzip.compress(line("/z").encode()))
    done = cli("demand", *sorted(tmp_path.iterdir()))
    assert [row.split(",")[:2] for row in done.stdout.splitlines()[1:]] == [
        ["node-1", target] for target in ("/z", "/a", "/b", "/c")
    ]
    order = ", ".join(str(tmp_path / f"edge{end}") for end in (".10.gz", ".3", ".2", ".1", ""))
    assert order in done.stderr and "edge.1: skipped" in done.stderr
    apart = cli("demand", tmp_path / "edge.2", tmp_path / "edge.3").stdout
    assert len({row[0] for row in table(apart)}) - 1 == 2


@pytest.mark.parametrize("first", ["it was a, dark and", '{"colour": "red"}', "a b [c] d"])
def test_an_unknown_layout_is_shown(demand, first):
    said = demand([first] * 5, check=2).stderr
    assert "the layout is not known" in said and f"Its first line is: {first}" in said


@pytest.mark.parametrize("name", [NASA, APACHE])
def test_a_public_log_gives_the_same_demand_as_the_legacy_release(name):
    arguments = ["demand", public_trace(name), "--nodes", 8]
    assert cli(*arguments).stdout == cli(*arguments, env=release.environment()).stdout
