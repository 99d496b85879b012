"""A guess about a log must fit its values. None of these files is any one product's."""

import csv
import io
import json
import os
import pty
import subprocess
import tarfile

import pytest

from equicache import InputError
from support import LOGS, ROOT, release
from support.processes import COMMAND, cli
from support.reading import NODES, REQUESTS, STAMP, combined, expected, rows


@pytest.fixture
def read(tmp_path):
    def read(lines, nodes=NODES, **options):
        (tmp_path / "log").write_text("".join(f"{line}\n" for line in lines))
        return rows(tmp_path / "log", nodes, **options)

    return read


def as_json(records):
    return map(json.dumps, records)


def as_csv(records):
    writer = csv.DictWriter(text := io.StringIO(), list(records[0]))
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue().splitlines()


def as_pairs(records):
    return (" ".join(f"{k}={json.dumps(v)}" for k, v in record.items()) for record in records)


def each(record):
    return [record(number, *request) for number, request in enumerate(REQUESTS)]


def plain(client, method, target, status, size):
    return {"ip": client, "method": method, "url": target, "status": status, "bytes": size}


RECORDS = {
    "method under any name": lambda n, c, m, t, s, z: {"ip": c, "url": t, "what": m, "status": s, "size": z},
    "line under any name": lambda n, c, m, t, s, z: {"ip": c, "first": f"{m} {t} HTTP/2.0", "status": s, "size": z},
    "line without a version": lambda n, c, m, t, s, z: {"ip": c, "path": f"{m} {t}", "status": s, "size": z},
    "words of a name": lambda n, c, m, t, s, z: {"peer_addr": c, "verb": m, "uri": t, "resultCode": s, "RespBodyLen": z, "req_body_len": 7},
    "query wins": lambda n, c, m, t, s, z: plain(c, m, t.partition("?")[0], s, z) | {"request_uri": t},
    "query wins over a whole name": lambda n, c, m, t, s, z: {"request_uri": t.partition("?")[0], "target_url": t, "ip": c, "method": m, "code": s, "size": z},
    "the log file's path": lambda n, c, m, t, s, z: {"path": "/var/log/web", "key": t, "ip": c, "method": m, "code": s, "size": z},
    "status that is none": lambda n, c, m, t, s, z: plain(c, m, t, "HIT", z) | {"status_code": s},
    "size that is none": lambda n, c, m, t, s, z: plain(c, m, t, s, z) | {"size": "large"},
    "client that is a program": lambda n, c, m, t, s, z: {"clientHost": "curl", "remote_addr": c, "method": m, "url": t, "status": s, "size": z},
    "client under any name": lambda n, c, m, t, s, z: {"at": "10.0.0.1", "who": c, "via": f"10.0.1.{n}:80", "method": m, "url": t, "code": s, "size": z, "to": f"10.0.2.{n}"},
    "query under any name": lambda n, c, m, t, s, z: plain(c, m, t.partition("?")[0], s, z) | {"referer": "/x?y=1", "asked": t},
    "query apart": lambda n, c, m, t, s, z: {"remote": c, "reqMethod": m, "reqPath": t.partition("?")[0], "queryStr": t.partition("?")[2], "status": s, "size": z},
    "status with its reason": lambda n, c, m, t, s, z: plain(c, m, t, f"{s} Fine", f"{z:.1E}" if z != 150 else z),
    "falling count": lambda n, c, m, t, s, z: plain(c, m, t, s, z) | {"RequestCount": 900 - 7 * n, "id": n},
    "log line beside a path and a status": lambda n, *r: {"path": "/var/log/web", "status": r[3], "cmd": 'run "MY APP"', "text": combined(*r)},
    "fields under a prefix": lambda n, *r: {"_id": n} | {f"_source.{k}": v for k, v in plain(*r).items()},
    "host that is the client": lambda n, c, m, t, s, z: {"host": c, "method": m, "path": t, "code": s, "content_length": 0, "Bytes_Transferred": z},
    "host beside an empty forwarded address": lambda n, c, m, t, s, z: {"host": c, "xff": "-", "method": m, "url": t, "code": s, "size": z},
    "log line beside some of its fields": lambda n, *r: {"raw": combined(*r), "status": r[3], "uri": r[2].partition("?")[0]},
    "running count": lambda n, *r: plain(*r) | {"requests": 900 + 7 * n},
    "hits of a cache": lambda n, *r: plain(*r) | {"time": 1772704800 + n, "hits": [5, 2, 9][n % 3]},
    "log line": lambda n, *r: {"when": n, "whatever": combined(*r)},
    "log line beside a path": lambda n, *r: {"path": "/var/log/web", "host": "web", "text": combined(*r)},
    "log line behind syslog": lambda n, *r: {"n": n, "raw": f"Mar  5 10:00:07 web nginx: {combined(*r)}"},
}  # fmt: skip


@pytest.mark.parametrize("write", [as_json, as_csv, as_pairs])
@pytest.mark.parametrize("name", RECORDS)
def test_values_decide_in_each_format_with_names(read, caplog, name, write):
    assert read(write(each(RECORDS[name]))) == expected()
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    "record",
    [
        lambda n, *r: {"id": n, "doc": {"inner": plain(*r), "file": {"path": "/var/log/web"}}},
        lambda n, *r: {"path": "/var/log/web", "size": n, "ctx": plain(*r)},
        lambda n, *r: {"a": {"b": {"text": combined(*r)}}},
        lambda n, *r: {"line": json.dumps(plain(*r) | {"body": '{"url": "/not-this"}'})},
        lambda n, *r: {"Line": json.dumps({"log": combined(*r) + "\n", "stream": "stdout"})},
        lambda n, *r: plain(*r) | {"note": combined("192.0.2.1", "GET", "/not-this", 200, 1)},
    ],
    ids=["nested", "beside a path", "nested line", "JSON inside", "twice", "no envelope"],
)
def test_an_envelope_may_have_any_keys(read, record):
    assert read(as_json(each(record))) == expected()


@pytest.mark.parametrize("write", [as_json, as_csv, as_pairs])
def test_addresses_are_not_the_client_if_they_never_vary_or_the_user_says_so(read, write):
    def lines(who):
        return write([{"who": who(n), "url": "/a"} for n in range(6)])

    in_turn = {(node, "/a"): (2, -1) for node in NODES}
    assert read(lines(lambda n: "192.0.2.1")) == in_turn
    assert read(lines(lambda n: f"192.0.2.{n % 2}"), columns={"client": ""}) == in_turn
    assert read(lines(lambda n: f"192.0.2.{n % 2}")) != in_turn


@pytest.mark.parametrize("write", [as_json, as_csv, as_pairs])
def test_a_named_column_beats_a_log_line_beside_it(read, write):
    lines = write(each(RECORDS["log line beside a path"]))
    assert read(lines, "x", columns={"object": "path"}) == {("x", "/var/log/web"): (8, -1)}


@pytest.mark.parametrize("write", [as_json, as_csv])
def test_a_request_line_may_keep_its_quotes(read, write):
    def record(_, c, m, t, s, z):
        return {"ip": c, "request_uri": f'"{m} {t} HTTP/1.1"', "status": s, "size": z}

    assert read(write(each(record))) == expected()


@pytest.mark.parametrize("write", [as_json, as_csv])
def test_a_log_line_is_not_taken_for_a_target_with_its_query(read, write):
    line = combined("192.0.2.1", "GET", "/a?b=c", 200, 5)
    record = {"node": "x", "uri": "/a", "status": 200, "raw": line}
    assert read(write([record])) == {("x", "/a"): (1, -1)}


def test_methods_are_found_in_a_table_without_a_header(read):
    lines = [f"7|REQUEST|{c}|{m}|{t}|{s}|{z}" for c, m, t, s, z in REQUESTS]
    assert (
        read(lines, columns={"client": "3", "object": "5", "status": "6", "size": "7"})
        == expected()
    )
    with pytest.raises(InputError, match="the layout is not known"):
        read(lines)


def test_other_programs_in_an_envelope_are_left_out(read, caplog):
    others = [{"path": "/var/log/app", "text": "all is well"}] * 30
    assert read(as_json(others + each(RECORDS["log line beside a path"]))) == expected()
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    "front",
    [
        "{c} 198.51.100.9 - - [{t}]",
        "198.51.100.9 {c} - - [{t}]",
        "198.51.100.9 {c} - [{t}]",
        "198.51.100.9 - - [{t}] {c}",
        "[{t}] {c} - -",
        "2026-03-05 10:00:0{n} {c}",
        "198.51.100.9 - [{c}] - - [{t}]",
        "2026-03-05T10:00:07Z|{c}|example.org|",
        "[{t}] example.org {c}",
        "[tag] {c} / - - - [{t}]",
        "198.51.100.9 ({c}, 203.0.113.7) - - [{t}]",
        "2026-03-05 10:00:07 client={c}",
        "198.51.100.2:80 {c} - - [{t}]",
        "{c} - - [{t}] 10.0.0.{n}:8080",
    ],
)
def test_the_client_may_stand_anywhere_before_the_request(read, front):
    lines = (
        f'{front.format(c=c, t=STAMP, n=n)} "{m} {t} HTTP/1.1" {s} {z}'
        for n, (c, m, t, s, z) in enumerate(REQUESTS)
    )
    assert read(lines) == expected()


@pytest.mark.parametrize(
    ("lines", "total"),
    [
        (["url,hits", "/a,1", "/b,5", "/c,20", "/d,21"], 47),  # a report, sorted
        (["date,url,views", "2026-03-05,/a,4", "2026-03-06,/a,2"], 6),
        (["time,url,status,count", "10:00:00,/a,200,4", "11:00:00,/a,200,2"], 6),
        (["client,url,requests", "192.0.2.1,/a,4", "192.0.2.4,/a,2"], 6),
        (["key,op,op_count", "a,get,4", "a,set,9", "a,get,2"], 6),
        (["ip,method,url,status,count", "192.0.2.1,GET,/a,200,120", "192.0.2.4,GET,/a,200,4"], 124),
        (["time,ip,url,hits", "10:00:00,192.0.2.1,/a,4", "11:00:00,192.0.2.1,/a,2"], 6),
        (["url,status,hits", "/a,304,2", "/a,200,15", "/b,304,40", "/b,200,170"], 227),
        (["date,url,views", "2026-03-05,/a,4", "2026-03-05,/b,0", "2026-03-06,/a,2"], 6),
        (["url,hits", "/a,4", "/b,3", "/c,2", "/d,1"], 10),
        (["url,hits", "/a,110", "/b,105", "/c,102", "/d,99"], 416),
        (["land,url,status,hits", "DE,/a,200,40", "FR,/a,200,5", "US,/a,200,9", "DE,/b,200,3"], 57),
        (["url,status,took,hits", "/a,200,0.13,4", "/a,200,0.72,1", "/b,200,0.13,9"], 3),
        (["url,status,at,hits", "/a,200,10:00:01,4", "/a,200,10:00:02,1", "/b,200,10:00:02,9"], 3),
        (["url,status,trace,hits", "/a,200,x,4", "/a,200,y,1", "/b,200,z,9"], 3),
        (["time,url,hits", "10:00:07,/a,0", "10:00:09,/b,7"], 2),
        (["url,response", "/a,12", "/b,7", "/c,950", "/d,1400", "/e,800"], 5),  # milliseconds
        (["url,status", "/a,0", "/b,0", "/c,0", "/d,200", "/e,404"], 1),
        (["url,status,took,hits", "/a,200,0.13,4", "/a,200,0.72,1", "/b,200,0.2,9"], 3),
        (["url,status", "/a,2.00E+02", "/b,4.04E+02"], 1),  # as a spreadsheet may save them
        (["url,count", "/a,101", "/b,102", "/c,103", "/d,104"], 4),
        (["url,count", "/a,10", "/b,25", "/a,70"], 3),
        (["time,url,status,hits", "10:00:07,/a,200,4", "10:00:09,/a,200,2"], 2),
        (["time,ip,url,hits", "10:00:00,192.0.2.1,/a,4", "10:00:00,192.0.2.1,/a,2"], 2),
        (["object,action", "a,add", "b,delete"], 2),  # These are no methods.
    ],
)
def test_a_count_is_taken_only_where_a_row_is_many_requests(read, lines, total):
    assert sum(rate for rate, _ in read(lines, "x").values()) == total


def test_an_empty_column_option_undoes_any_guess(read, tmp_path):
    report = ["url,hits,size", "/a,7,5"]
    assert read(report, "x", columns={"count": "", "size": ""}) == {("x", "/a"): (1, -1)}
    assert read(["url,count", "/a,1", "/a,2", "/a,3"], "x", columns={"count": "count"}) == {
        ("x", "/a"): (6, -1)
    }
    log = [combined(*request) for request in REQUESTS]
    assert ("x", "/gone") in read(log, "x", columns={"status": ""})
    assert ("x", "/login") in read(log, "x", columns={"method": ""})
    assert ("x", "/login") in read(["request", "POST /login HTTP/1.1"], "x", columns={"method": ""})
    assert read(log[:2], "xy", columns={"client": ""}).keys() == {(n, "/a.css?v=1") for n in "xy"}
    (tmp_path / "t.csv").write_text("url,hits\n/a,7\n")
    (tmp_path / "s.toml").write_text('demand = { file = "t.csv", columns = { count = "" } }')
    given = (tmp_path / "s.toml", "--nodes", 1, "--capacity", 0, "--simulate")
    assert "1 requests" in cli("run", *given).stderr
    assert "7 requests" in cli("run", *given, "--column", "count=hits").stderr
    assert "/a,1," in cli("demand", tmp_path / "t.csv", "--column", "count=").stdout


@pytest.mark.parametrize(
    "lines",
    [
        ["url,size", "/a,-1", "/a,-1", "/b,-1", "/b,4"],
        [combined("192.0.2.1", "GET", t, 200, z) for t, z in [("/a", -1), ("/a", -1), ("/b", -1), ("/b", 4)]],
        ["1 /a -1", "2 /a -1", "3 /b -1", "4 /b 4"],
        ["object,rate,size", "/a,2,-1", "/b,2,4"],
    ],
    ids=["table", "combined", "time id size", "demand"],
)  # fmt: skip
def test_a_size_of_minus_one_is_unknown(read, lines):
    assert read(lines, "x") == {("x", "/a"): (2, -1), ("x", "/b"): (2, 4)}


@pytest.mark.parametrize(
    ("lines", "doubt", "option"),
    [
        (["url,size", *["/a,5"] * 9], "for one object", "--column object="),
        (["url,size", *(f"/{n},0" for n in range(9))], "all sizes are 0", "--column size="),
        (["url,ip", *(f"/{n},192.0.2.1" for n in range(9))], "one client", "--column client="),
        ([combined("192.0.2.1", "GET", f"/{n}", 200, 5) for n in range(9)], "one client", "--log-format"),
        ([combined(*REQUESTS[n]) for n in range(4)] + ["noise"], "1 unreadable", "--log-format"),
    ],
)  # fmt: skip
def test_a_doubt_names_its_cause_and_the_option_that_helps(read, caplog, lines, doubt, option):
    read(lines)
    [warning] = (record.getMessage() for record in caplog.records if record.levelname == "WARNING")
    assert doubt in warning and option in warning


@pytest.mark.parametrize(
    ("lines", "option"),
    [
        (["it was a dark night"] * 3, "--log-format"),
        (['web: [7, {"ip": "192.0.2.1", "path": "/", "code": 200}]'] * 3, "--log-format"),
        (["url,status", "/a,404"], "--column FIELD="),
        (["1 a 5", "no", "not at all"], "--log-format"),
    ],
)
def test_a_refusal_names_the_option_that_helps(read, lines, option):
    with pytest.raises(InputError, match=option):
        read(lines)


def test_a_few_clients_for_many_nodes_get_a_warning(read, caplog):
    read(["url,ip", *(f"/{n},192.0.2.{1 + n % 2}" for n in range(160))], "abcdefgh")
    assert "land on 2 of the 8 nodes" in caplog.text


def test_a_name_that_is_too_long_is_dropped_with_the_limit(read, caplog):
    assert len(read(["url", "/a", "/b", "/" * 20_000])) == 2
    assert "line 4" in caplog.text and "limit of 16,384 characters" in caplog.text


@pytest.mark.parametrize(
    ("mode", "kind"), [("w", tarfile.GNU_FORMAT), ("w:gz", tarfile.PAX_FORMAT)]
)
def test_a_tar_archive_is_named(tmp_path, mode, kind):
    with tarfile.open(tmp_path / "logs", mode, format=kind) as archive:
        archive.add(LOGS / "common.log", "access.log")
    with pytest.raises(InputError, match="this is a tar archive: unpack it"):
        rows(tmp_path / "logs")


def test_demand_escapes_names_on_a_terminal_only(tmp_path):
    (tmp_path / "t.csv").write_text("url\n/\x1b[2Jx\n")
    assert "/\x1b[2Jx" in cli("demand", tmp_path / "t.csv").stdout
    ours, theirs = pty.openpty()
    with os.fdopen(ours, "rb", buffering=0) as terminal, os.fdopen(theirs, "wb") as end:
        subprocess.run([*COMMAND, "demand", tmp_path / "t.csv"], stdout=end, check=True)
        shown = b""
        while b"x," not in shown:
            shown += terminal.read(1000)
    assert b"/\\x1b[2Jx" in shown and b"\x1b" not in shown


def test_run_survives_a_name_that_its_output_cannot_encode(tmp_path):
    (tmp_path / "t.csv").write_text("node,object\n東京,/a\n", "utf-8")
    given = ("run", tmp_path / "t.csv", "--capacity", 1, "--simulate")
    out = cli(*given, env=os.environ | {"PYTHONIOENCODING": "ascii"}, input="").stdout
    assert "\\u6771\\u4eac" in out and "Nash equilibrium" in out


def test_what_the_release_read_rightly_is_read_as_before():
    released = release.environment(release.SECOND)
    listing = ["git", "ls-tree", "--name-only", release.SECOND, "tests/awkward/", "tests/logs/"]
    names = subprocess.check_output(listing, cwd=ROOT, text=True).split()
    files = [ROOT / name for name in names if "." in name]
    files = [
        p
        for p in files
        if p.suffix not in (".toml", ".gml", ".graphml") and "expected" not in p.name
    ]
    script = (
        "import sys, logging; logging.disable()\n"
        "from equicache._inputs.source import Source\n"
        "from equicache._inputs.traces.batch import ReadOptions\n"
        "from equicache._inputs.traces.reader import read_demand\n"
        "for name in sys.argv[1:]:\n"
        "  for host in (False, True):\n"
        "    columns = {'object': '2'} if 'numbered' in name else {}\n"
        "    found = read_demand(Source.of(name), 'abcde', ReadOptions(host, columns)).demands\n"
        "    print(name, [(n, d.names, d.rate, d.sizes()) for n, d in found.items()])\n"
    )
    then, now = (
        subprocess.check_output([COMMAND[0], "-c", script, *files], env=env, cwd=ROOT, text=True)
        for env in (released, None)
    )
    assert now.splitlines() == then.splitlines() and len(files) > 30
