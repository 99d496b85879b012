"""The reader: every format, as people save it, and broken."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from equicache import InputError
from equicache._inputs import source
from equicache._inputs.traces import delimited, requests
from support import APACHE, LOGS, NASA, public_trace
from support.processes import cli
from support.reading import rows


@pytest.fixture
def read(tmp_path):
    def read(content, *args, **options):
        (tmp_path / "trace").write_bytes(content.encode() if isinstance(content, str) else content)
        return rows(tmp_path / "trace", *args, **options)

    return read


def expected(name="expected.csv", prefix=""):
    table = csv.DictReader((LOGS / name).read_text().splitlines())
    return {(r["node"], prefix + r["object"]): (int(r["rate"]), int(r["size"])) for r in table}


@pytest.mark.parametrize("name", sorted(p.name for p in LOGS.iterdir()))
def test_each_format_gives_its_expected_demand(name):
    table = "ids.expected.csv" if name.startswith("ids") else "expected.csv"
    assert rows(LOGS / name) == expected(table, "http://example.org" * (name == "squid.log"))


@pytest.mark.parametrize(("name", "counts"), [(NASA, (30_297, 1739)), (APACHE, (9581, 1387))])
def test_public_logs_give_their_known_counts(name, counts):
    found = rows(public_trace(name))
    assert (sum(rate for rate, _ in found.values()), len(found)) == counts


def zipped(data, names=("access.log",)):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, source.zstd.compress, zipped]
)
def test_archives_are_read_and_a_truncated_one_is_an_error(read, pack):
    data = pack((LOGS / "common.log").read_bytes())
    assert read(data) == expected()
    for length in (len(data) // 2, len(data) - 2):
        with pytest.raises(InputError, match="truncated or damaged"):
            read(data[:length])


def test_standard_input_takes_a_zip_and_the_output_reads_back(tmp_path):
    (tmp_path / "log.zip").write_bytes(zipped('url,size\n=1+1,5\n\'@x,6\n007,\n7,8\n"a,""b",9\n'))
    with (tmp_path / "log.zip").open("rb") as file:
        printed = cli("demand", "-", stdin=file).stdout
    assert printed.splitlines()[:4] == [
        "node,object,rate,size",
        "node-1,'=1+1,1,5",
        "node-1,''@x,1,6",
        "node-1,007,1,",
    ]
    (tmp_path / "demand.csv").write_text(printed)
    assert rows(tmp_path / "demand.csv") == rows(tmp_path / "log.zip")


TABLE = "node,object,rate,size\nnørd,/café €,1.5,2048\nnørd,007,2,7\nsüd,7,0.25,70\n"
SEMICOLONS = TABLE.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "saved",
    [
        *(
            TABLE.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(TABLE.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,,\n", ",\n")),
        *(TABLE.replace(",", delimiter) for delimiter in ("\t", "|", ", ")),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS.replace("2048", "2.048"),
        "Demand, March 2026\n\n" + TABLE.replace("node,object,rate", " NODE,Object,Rate "),
        re.sub(r"([^,\n]+)", r'"\1"', TABLE).replace("2048", "2,048").rstrip(),
    ],
    ids=range(18),
)
def test_a_table_reads_the_same_however_it_was_saved(read, saved):
    assert read(saved) == {
        ("nørd", "/café €"): (1.5, 2048),
        ("nørd", "007"): (2, 7),
        ("süd", "7"): (0.25, 70),
    }


def test_blocks_may_end_anywhere(read, monkeypatch):
    text = "url,note\r\n" + "".join(f'/é{n % 7},"a, b"\r\n' for n in range(500))
    whole = read(text)
    for size in (31, 64, 101):
        monkeypatch.setattr(source, "BLOCK_BYTES", size)
        assert read(text) == read(text.encode("utf-16")) == whole


def test_requests_are_spread_by_client_or_dealt_in_turn(read):
    found = read("host,url\nann,/a\nbob,/b\n", "xyz")
    assert set(found) == {
        ("xyz"[zlib.crc32(c) % 3], o) for c, o in [(b"ann", "/a"), (b"bob", "/b")]
    }
    assert set(read("a\nb\nc\n", "xy")) == {("x", "a"), ("y", "b"), ("x", "c")}


def test_cloudfront_names_nodes_and_hosts(read, caplog):
    log = "#Version: 1.0\n#Fields: date x-edge-location sc-bytes cs-method x-host-header cs-uri-stem sc-status cs-uri-query\n"
    log += "2026-01-01\tFRA2\t5\tGET\ta.example\t/x\t200\t-\n2026-01-01\tLAX1\t6\tGET\tb.example\t/x\t200\tq=1\n"
    assert set(read(log, with_host=True)) == {("FRA2", "a.example/x"), ("LAX1", "b.example/x?q=1")}
    assert "several hosts" not in caplog.text
    assert set(read(log)) == {("FRA2", "/x"), ("LAX1", "/x?q=1")}
    assert "several hosts" in caplog.text


def test_columns_can_be_named_or_numbered(read):
    assert read("when,what,big\n1,a,5\n", columns={"object": "What", "size": "big"}) == {
        ("node-1", "a"): (1, 5)
    }
    assert read("1,a,5\n2,a,6\n", columns={"object": "2", "size": "3"}) == {("node-1", "a"): (2, 6)}
    assert read("url\n/ж\n".encode("cp1251"), encoding="cp1251") == {("node-1", "/ж"): (1, -1)}


def test_broken_lines_are_counted_with_their_numbers(read, caplog):
    good = "/a,200,1\n"
    found = read(
        "url,status,size\n"
        + good * 3
        + '"/open,200,1\n/b,200,-4\n/c,ok,1\n/d,404,1\n/e,f,200,1\n'
        + good * 3
    )
    assert found == {("node-1", "/a"): (6, 1)}
    assert (
        "11 rows read: 6 requests for 1 objects, 1 left out, 4 unreadable (first at line 5, 6, 7, 9"
        in caplog.text
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("url,status\n", "empty of cacheable requests"),
        ("node,object,rate\n", "the demand table is empty"),
        ("node,object,rate\na,x,1\na,y,-1\n", "line 3: the rate '-1' is negative"),
        ("node,object,rate\na,x,NaN\n", "line 2: the rate 'NaN' is not a number"),
        ("node,object,rate\na,x,inf\n", "line 2: the rate 'inf' is above the limit"),
        ('node,object,rate\na,x,"1,234"\n', "line 2: the rate '1,234' is ambiguous"),
        ("node,object,rate\na,x,1,5\n", "line 2: 4 fields where 3 are expected"),
        ("node,object,rate,local,remote\na,x,1,2,1\n", "line 2: the costs must keep"),
        ("node,object,rate,weight\na,x,1,1\na,x,1,2\n", "line 3: 'x' is listed again"),
        ("node,object\na,x\na/b,x\n", "line 3: the node name 'a/b' contains '/'"),
        ("url,url\nx,y\n", "two columns are named 'url'"),
        ("1,2,3\n4,5,6\n", "--column object="),
        ("Dear all,\nthis is a letter\nand not a log\n", "unreadable"),
        ("1 a 5\nno\nnot at all\n", "mostly unreadable"),
        ("url\n" + "x" * 2**21, "line 2: the line is longer than"),
        (b"\x7fELF\0\0\0" + bytes(range(200)), "binary file"),
        ((LOGS / "ids.oracleGeneral.bin").read_bytes()[:-1], "truncated: record 5"),
        (zipped(b"x", "ab"), "must hold one file"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "bytes",
)
def test_bad_files_are_refused_with_their_line_and_cause(read, content, message):
    with pytest.raises(InputError, match=r"trace[,:].*" + re.escape(message)):
        read(content)


def test_too_many_objects_are_refused(read, monkeypatch):
    monkeypatch.setattr(requests, "MAX_OBJECTS", 10)
    with pytest.raises(InputError, match="more than 10 distinct objects"):
        read("".join(f"o{n}\n" for n in range(11)))


def test_one_file_per_node(tmp_path):
    (tmp_path / "east.log").write_text("a\na\n")
    (tmp_path / "west.csv.gz").write_bytes(gzip.compress(b"url\nb\n"))
    printed = cli("demand", tmp_path / "east.log", tmp_path / "west.csv.gz").stdout
    assert printed.splitlines()[1:] == ["east,a,2,", "west,b,1,"]


@given(
    st.lists(st.tuples(*[st.text('ab,"; é', max_size=4)] * 3), min_size=1, max_size=6),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_the_quick_split_reads_what_the_csv_module_wrote(table, quoting):
    table = [[cell.strip() for cell in row] for row in table]
    csv.writer(text := io.StringIO(), quoting=quoting, lineterminator="\n").writerows(table)
    cells = [cell for row in table for cell in (*row, "\n")]
    assert delimited._cells(text.getvalue(), ",") == [*cells, ""]
