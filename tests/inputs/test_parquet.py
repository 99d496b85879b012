"""Parquet, with the optional extra and without it."""

import datetime
import gzip
import random
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from equicache import InputError
from equicache._inputs.traces import parquet
from support.processes import cli
from support.reading import NODES, REQUESTS, combined, expected, rows


@pytest.fixture
def file(tmp_path):
    def file(table, **options):
        table = pa.Table.from_pylist(table) if isinstance(table, list) else table
        pq.write_table(table, tmp_path / "log.parquet", **options)
        return tmp_path / "log.parquet"

    return file


def flat(client, method, target, status, size):
    when = datetime.datetime(2026, 3, 5, 10, 0, 7)
    return {"ts": when, "ip": client, "op": method, "url": target.encode(), "status": float(status), "size": size, "tags": ["a"]}  # fmt: skip


def nested(client, method, target, status, size):
    request = {"remote_ip": client, "method": method, "uri": target}
    return {"row": {"request": request, "response": {"status": status, "size": size}}, "n": None}


@pytest.mark.parametrize(
    "record", [flat, nested, lambda *request: {"path": "/var/log/web", "text": combined(*request)}]
)
def test_columns_of_any_type_in_several_row_groups(file, monkeypatch, record):
    monkeypatch.setattr(parquet, "_BATCH_ROWS", 4)
    path = file([record(*request) for request in REQUESTS], row_group_size=5)
    assert rows(path, NODES) == expected()


def test_a_column_of_log_lines_beats_a_path_with_labels(file):
    def labelled(*request):
        labels = {"method": request[1], "status": request[3], "path": request[2].partition("?")[0]}
        return {"labels": labels, "line": combined(*request)}

    assert rows(file([labelled(*request) for request in REQUESTS]), NODES) == expected()


def test_rows_are_numbered_across_row_groups(file, caplog):
    rows(file(pa.table({"url": ["/a", "/b", "/c", None]}), row_group_size=2))
    assert "first at line 4" in caplog.text


def test_a_column_of_other_json_is_no_log(file):
    assert rows(file([{"url": "/a", "tags": '{"a": 1}'}])) == {("node-1", "/a"): (1, -1)}


def test_a_demand_table_nulls_and_the_column_option(file, caplog):
    table = {"node": ["a", "b"], "object": ["'=x", "7"], "rate": [1.5, 2], "size": [None, 2**40]}
    assert rows(file(pa.table(table))) == {("a", "'=x"): (1.5, -1), ("b", "7"): (2, 2**40)}
    assert rows(file(pa.table({"url": ["/a", "/b", "/b"], "size": [float("nan"), 5, 5]}))) == {
        ("node-1", "/a"): (1, -1),
        ("node-1", "/b"): (2, 5),
    }
    path = file(pa.table({"thing": pa.array(["a", None, "a", "b"]).dictionary_encode()}))
    with pytest.raises(InputError, match="--column object=NAME"):
        rows(path)
    assert rows(path, columns={"object": "thing"})["node-1", "a"] == (2, -1)
    assert "1 unreadable (first at line 2" in caplog.text


def test_a_pipe_an_archive_and_a_replay(file, tmp_path):
    path = file([flat(*request) for request in REQUESTS])
    (tmp_path / "log.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert rows(tmp_path / "log.gz", NODES) == expected()
    with path.open("rb") as pipe:
        assert (
            "equicache costs"
            in cli("compare", "-", "--nodes", 2, "--capacity", 1, stdin=pipe).stdout
        )


def test_an_empty_or_damaged_file_is_refused_by_name(file):
    with pytest.raises(InputError, match=r"log\.parquet: the file is empty"):
        rows(file(pa.table({"url": pa.array([], pa.string())})))
    path = file([flat(*request) for request in REQUESTS])
    whole, rng, refusals = path.read_bytes(), random.Random(0), []
    for _ in range(60):
        at = rng.randrange(5, len(whole))
        path.write_bytes(whole[:at] + rng.choice([b"", b"\xff" + whole[at + 1 :]]))
        try:
            rows(path)
        except InputError as error:
            refusals.append(str(error))
    assert len(refusals) > 20 and all(str(path) in text for text in refusals)


def test_without_the_extra_the_message_says_what_to_do(file, monkeypatch):
    path = file([flat(*REQUESTS[0])])
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"is a Parquet file.*equicache\[parquet\]"):
        rows(path)
