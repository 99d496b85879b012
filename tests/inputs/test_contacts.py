"""Contact traces as they are published, and members taken from them."""

import gzip
import random
import re

import pytest

import equicache
from support import EXAMPLES
from support.processes import cli

BADGES = """1000\t7\t10\tNUR\tPAT
1020\t10\t7\tPAT\tNUR
1020\t7\t8\tNUR\tNUR
1040\t7\t10\tNUR\tPAT
1080\t7\t10\tNUR\tPAT
1200\t8\t10\tNUR\tPAT
1220\t8\t10\tNUR\tPAT
"""
EVENTS = """# the ONE
50.00 C M1 7 8 1000
100.00 CONN 7 10 up
110.00 CONN 10 7 up wifi
120.00 CONN 7 8 up
140.00 CONN 7 10 down
150.00 CONN 7 10 down wifi
180.00 CONN 7 10 up
300.00 CONN 8 10 up
330.00 CONN 8 10 down
"""
PLAIN = re.sub(r"\t[A-Z]+", "", BADGES)
CONTACTS = ((0.0, 0, 2), (2.0, 0, 1), (8.0, 0, 2), (20.0, 1, 2))


@pytest.fixture
def load(tmp_path):
    def load(text, classes=("ward",), more=(), **rules):
        (tmp_path / "met.dat").write_bytes(text if isinstance(text, bytes) else text.encode())
        nodes = [*({"name": name, "from_contacts": True} for name in classes), *more]
        return equicache.load_scenario(
            {
                "protocol": "psephos",
                "psephos": {"contacts": tmp_path / "met.dat", "time_unit": 10} | rules,
                "demand": {"zipf": 1, "objects": 5},
                "nodes": [node | {"capacity": 1, "access_rate": 0.1} for node in nodes],
            }
        )

    return load


@pytest.mark.parametrize(
    "text",
    [
        BADGES,
        EVENTS,
        PLAIN.replace("\t", " "),
        "t,i,j\r\n" + PLAIN.replace("\t", ",").replace("\n", "\r\n"),
        "".join(reversed(BADGES.splitlines(keepends=True))),
        gzip.compress(BADGES.encode("utf-16"), mtime=0),
        "time,a,b\n0,7,10\n20,7,8\n80,7,10\n200,10,8\n",
    ],
    ids=["badges", "events", "blanks", "commas", "unsorted", "packed", "table"],
)
def test_each_format_gives_the_same_contacts(load, text):
    rules = load(text)._setup.rules.psephos
    assert (rules.classes, rules.trace, rules.duration) == ((("7", "8", "10"),), CONTACTS, 20)


def test_a_table_keeps_its_own_start_and_every_row(load, caplog):
    trace = load("time,a,b\n100,7,8\n120,7,8\n")._setup.rules.psephos.trace
    assert [time for time, _, _ in trace] == [10, 12] and "first half of the run" in caplog.text


def test_members_go_to_their_class_unless_they_are_listed(load):
    def members(*given):
        return [(entry.kind, entry.name) for entry in load(BADGES, *given)._setup.entries]

    assert members(["PAT", "NUR"]) == [("PAT", "10"), ("NUR", "7"), ("NUR", "8")]
    assert members(["PAT"], [{"name": "7"}]) == [("PAT", "8"), ("PAT", "10"), ("7", "7")]


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (BADGES + "soon\t7\t8\n", {}, "met.dat, line 8: the time 'soon' is not a number"),
        ("#DIV/0!\t7\t8\n" + PLAIN, {}, "line 1: the time '#DIV/0!' is not a number"),
        ("5\t7\t8\tNUR\n" + BADGES, {}, "line 1: a row must be"),
        (BADGES + "2000\t7\n", {}, "line 8: a contact needs a time and two members"),
        (BADGES + "2000\t7\t8\tNUR\n", {}, "line 8: a row must be"),
        (BADGES + "2000\t7\t7\n", {}, "line 8: '7' cannot meet itself"),
        (BADGES + "2000\t7\ta/b\n", {}, "line 8: the member 'a/b' contains '/'"),
        (BADGES + "2000\t7\t8\tMED\tNUR\n", {}, "line 8: '7' is of class 'NUR' and 'MED'"),
        (EVENTS + "400 CONN 7 8 sideways\n", {}, "line 11: a row must be"),
        ("1 CONN 7 8 down\n", {}, "the contact trace is empty"),
        ("hello\n", {}, "line 1: a contact trace needs"),
        ("5 7 8\n", {}, "the last contact is at model time 0"),
        (BADGES, {"classes": ["NUR", "MED"]}, "is named 'PAT', the class of '10'"),
        (BADGES, {"classes": ["NUR", "PAT", "MED"]}, "has no member for 'MED'"),
        (PLAIN, {"classes": ["NUR", "PAT"]}, "'7' has no class"),
        (BADGES, {"classes": [], "more": [{"name": "7"}]}, "line 3: unknown member '8'"),
        (BADGES, {"more": [{"name": "x", "count": 2, "from_contacts": True}]}, "either count or"),
        (BADGES, {"contacts": [[1]]}, "from_contacts: needs a contact trace"),
        (BADGES, {"time_unit": 0}, "time_unit: must be above 0"),
    ],
    ids=lambda value: "" if "\n" in value else None,
)
def test_what_is_wrong_is_named(load, text, settings, message):
    with pytest.raises(equicache.InputError, match=re.escape(message)):
        load(text, **settings)


def test_the_observed_delay_leads_and_a_misleading_f_gets_a_warning():
    done = cli("run", EXAMPLES / "ward.toml", "--simulate")
    assert done.stdout.index("mean delay of") < done.stdout.index("welfare F")
    assert "warning: F is" in done.stderr and "still pending at the end" in done.stdout


def test_a_trace_of_random_meetings_gets_no_warning(load, caplog):
    rng = random.Random(0)
    rows = [
        f"{rng.uniform(0, 10_000)},{a},{b}"
        for a, b in (rng.sample(range(12), 2) for _ in range(1500))
    ]
    result = equicache.simulate(load("\n".join(["time,a,b", *rows]), alpha=0))
    assert result.pending < result.requests / 10 and "F is" not in caplog.text
