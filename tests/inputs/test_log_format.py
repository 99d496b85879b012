"""`--log-format`: the very line from a server's configuration."""

import json
import os
import random
import re
import subprocess
import urllib.error
import urllib.request

import pytest

from equicache import InputError
from equicache._inputs.traces.log_format import LogFormat
from support import tool
from support.processes import cli, eventually, free_port
from support.reading import NODES, REQUESTS, STAMP, combined, expected, rows

NGINX = '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" "$http_user_agent"'
APACHE = r"%h %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{User-agent}i\""


@pytest.fixture
def read(tmp_path):
    def read(lines, log_format, nodes=NODES, **options):
        (tmp_path / "log").write_text("".join(f"{line}\n" for line in lines))
        return rows(tmp_path / "log", nodes, log_format=log_format, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        NGINX,
        f"'{NGINX}';",
        f"log_format main '{NGINX}';",
        f"  # the usual one\n  log_format main '{NGINX}';",
        f"main escape=json '{NGINX}';",
        """    log_format  main  '$remote_addr - $remote_user [$time_local] "$request" '  # it's one
                      '$status ${body_bytes_sent} "$http_referer" '
                      "\\"$http_user_agent\\"";  # the end""",
        NGINX[: NGINX.index(' "$http_referer')],
        APACHE,
        APACHE.replace("\\", ""),
        f'"{APACHE}"',
        f'"{APACHE}" combined',
        f'LogFormat "{APACHE}" combined',
        f'CustomLog logs/access_log \\\n "{APACHE}" env=!quiet',
        APACHE.replace("%{Referer}", "%!200,304{Referer}").replace("%t", "[%{%d/%b/%Y:%T %z}t]"),
    ],
    ids=range(14),
)
def test_each_way_to_write_the_combined_format(read, text):
    assert read((combined(*request) for request in REQUESTS), text) == expected()


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("$time_local $request $status $bytes_sent $remote_addr", "{t} {m} {u} HTTP/1.1 {s} {z} {c}"),
        ("$status|$host$uri$is_args$args|$request_method|$body_bytes_sent|$remote_addr", "{s}|example.org{u}|{m}|{z}|{c}"),
        ("$scheme://$host$request_uri $request_method $status $body_bytes_sent $remote_addr", "https://example.org{u} {m} {s} {z} {c}"),
        ("$remote_addr $http_x_forwarded_for $upstream_addr $request $status $body_bytes_sent $content_length", "198.51.100.9 {c}, 203.0.113.7 10.0.0.1:80, 10.0.0.2:80 {m} {u} HTTP/1.1 {s} {z} 99999"),
        (r"%a\t%m\t%s\t%O\t100%%\t%U%q", "{c}\t{m}\t{s}\t{z}\t100%\t{u}"),
        ("%{%F %T}t %h %m %>s %B %U %q", "2026-03-05 10:00:07 {c} {m} {s} {z} {p} {q}"),
        (r'"%{User-Agent}i" "%r" %s %b %a', r'"a \" " "{m} {u} HTTP/1.1" {s} {z} {c}'),
        ("""log_format j escape=json '{"a":"$remote_addr",' '"b":"$request","c":$status,"d":$body_bytes_sent}';""", '{{"a":"{c}","b":"{m} {e} HTTP/1.1","c":{s},"d":{z}}}'),
        ('$remote_addr "$request" $status $bytes_sent', 'web-1  | {c} "{m} {u} HTTP/1.1" {s} {z}'),
        ("$time_iso8601 $remote_addr $request_method $status $bytes_sent $request_uri", "2026-03-05T10:00:07+00:00 {c} {m} {s} {z} {u} and more"),
        ("$remote_addr $request_method $uri$is_args$args $status $bytes_sent", "{c} {m} {d} {s} {z}"),
        ("$remote_addr $request_method $request_uri $status $bytes_sent", '{{"a": "b c", "text": "{c} {m} {u} {s} {z}"}}'),
        ("$remote_addr $request_method $request_uri $status $bytes_sent", "web,{c} {m} {u} {s} {z}"),
        (r'"$remote_addr \"$request\" " "$status $bytes_sent"', '{c} "{m} {u} HTTP/1.1" {s} {z}'),
        ("%{c}a %a %s %>s %b %r", "198.51.100.9 {c} 302 {s} {z} {m} {u} HTTP/1.1"),
    ],
    ids=range(15),
)  # fmt: skip
def test_layouts_that_no_guess_would_find(read, text, line):
    def written(client, method, target, status, size):
        path, mark, query = target.partition("?")
        parts = {"p": path, "q": mark + query, "e": target.replace("a", r"\u0061")}
        parts["d"] = target if query else f"{path}-"
        return line.format(c=client, m=method, u=target, s=status, z=size, t=STAMP, **parts)

    assert read((written(*request) for request in REQUESTS), text) == expected()


@pytest.mark.parametrize("text", [APACHE, NGINX.replace("remote_addr", "http_x_forwarded_for")])
@pytest.mark.parametrize(
    "wrapper", ["Mar  5 10:00:07 web httpd: ", "web-1  | ", "2026-03-05T10:00:07.5Z stdout F "]
)
def test_a_variable_does_not_take_in_a_wrapper(read, text, wrapper):
    assert read((wrapper + combined(*request) for request in REQUESTS), text) == expected()


def test_the_length_of_a_request_is_no_size(read):
    assert read(["/a 7"], "$uri $content_length", "x") == {("x", "/a"): (1, -1)}


def test_a_backslash_escapes_nothing_with_escape_none(read):
    text = """escape=none '"$http_a" $uri "$http_b" $http_c'"""
    assert read(['"x\\" /a " /b " "y" z'], text, "x") == {("x", "/a"): (1, -1)}


def test_a_prefix_that_the_format_states_stays_on(read):
    lines = ["2026-03-05T10:00:07Z alice /a some long agent"]
    assert read(lines, "$time_iso8601 $remote_addr $uri $agent", "x") == {("x", "/a"): (1, -1)}


def test_a_log_of_the_real_nginx(tmp_path):
    directive = r"""log_format odd escape=json '$msec $time_local $host$uri$is_args$args '
        '<$request_method> "$http_user_agent" $upstream_addr\t$body_bytes_sent $status';"""
    port = free_port()
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {tmp_path}/pid; events {{}} http {{ {directive} "
        + "".join(f"{kind}_temp_path {tmp_path}; " for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        + f"server {{ listen 127.0.0.1:{port}; access_log {tmp_path}/log odd; return 200 hello; }} }}"
    )  # fmt: skip

    def fetched(target):
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}{target}", None, {"User-Agent": 'a "b" \\'}
        )
        try:
            return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).read()
        except urllib.error.URLError:
            return None

    command = [tool("nginx"), "-e", tmp_path / "errors", "-c", tmp_path / "nginx.conf"]
    with subprocess.Popen(command) as server:
        try:
            for target in ("/a?x=1", "/b", "/b"):
                eventually(lambda target=target: fetched(target))
            eventually(lambda: (tmp_path / "log").read_text().count("\n") == 3)
        finally:
            server.terminate()
    printed = cli("demand", tmp_path / "log", "--log-format", directive).stdout
    assert printed.splitlines()[1:] == ["node-1,/b,2,5", "node-1,/a?x=1,1,5"]


def test_columns_name_variables_and_a_scenario_has_the_key(read, tmp_path):
    lines = ["east /a 5 9", "west /a 5 9"]
    for text, columns in (
        ("$hostname $uri $bytes_sent $other", {"node": "$hostname", "size": "other"}),
        ("%{Site}o %U %b %D", {"node": "%{Site}o", "size": "%D"}),
    ):
        found = read(lines, text, columns=columns)
        assert found == {("east", "/a"): (1, 9), ("west", "/a"): (1, 9)}
    scenario = tmp_path / "s.toml"
    scenario.write_text("[demand]\nfile = 'log'\nlog_format = '$node $uri $a $b'\n")
    assert "west" in cli("run", scenario, "--capacity", 1, "--simulate").stdout
    overridden = cli("compare", scenario, "--capacity", 1, "--log-format", "$a $uri $node $b")
    assert "west" not in overridden.stdout
    scenario.write_text("[demand]\nfile = 'log'\nlog_format = '$node $'\n")
    assert "line 3" in cli("run", scenario, "--capacity", 1, check=2).stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it has no variable"),
        ("combined", "it has no variable"),
        ("$uri $ x", "at character 6: $ must begin $name"),
        ("$uri ${x", "at character 6: $ must begin $name"),
        ("%h %r %Z", "at character 7: '%Z' is no directive"),
        ("%h %r %{Referer", "at character 7: '%{Referer' is no directive"),
        ("log_format main '$uri ' '$status;", "at character 25: this quote is not closed"),
        ("log_format main escape=xml '$uri';", "at character 17: escape=xml is not known"),
        (r"$uri\n$status", "at character 5: a request must be one line"),
        ("$uri $status$bytes_sent", "at character 13: nothing separates $bytes_sent from $status"),
        ("$uri " * 257, "more than 256 variables"),
        ("$uri" + "x " * 9000, "more than 16,384 characters"),
        ("$remote_addr $rest", "the log format has no target"),
        ('<$remote_addr> "$request"', "line 2: the log format matches neither this line nor the next 7: the format begins with '<'"),
        ('$remote_addr $a "$request" $status $bytes_sent $status', "at character 78 the format expects a number for $status, but the line has '\"-\""),
        ("$remote_addr | $request", "at character 1 the format expects one word for $remote_addr and then ' | '"),
    ],
    ids=range(16),
)  # fmt: skip
def test_a_bad_format_is_refused_with_the_place_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(["", *(combined(*request) for request in REQUESTS)], text)


def test_a_malformed_format_is_refused_before_any_file_is_read():
    said = cli("demand", "absent.log", "--log-format", "%h %", check=2).stderr
    assert said.startswith("error: --log-format: at character 4")


def test_a_line_that_almost_matches_in_countless_ways_is_done_with():
    """With backtracking this would not end: there are about 10**300 ways to try."""
    layout = LogFormat(
        " ".join(f'$a{n} "$b{n}" $upstream_{n} $time_local' for n in range(30)) + " !"
    )
    for unit in ('x "y" ', '\\" ', "a, ", '"'):
        with pytest.raises(ValueError, match="does not match"):
            layout.cells(unit * 50_000)


PIECES = [
    *("$", "%", "{", "}", "'", '"', "\\", ";", "#", " ", "\t", "\n", "[", "]", "|", "?", "(", "é"),
    *("log_format x ", "LogFormat ", "CustomLog ", "escape=json ", "\\n", "\\t", ">", "^"),
    *("$uri", "$request", "$status", "$is_args", "$args", "${host}", "$time_local", "$upstream_x"),
    *("%r", "%U", "%q", "%t", "%{a b}t", "%{}t", "%{}i", "%>s", "%%", "%b"),
]


def test_any_format_is_read_or_refused_and_reads_back_what_it_wrote(read):
    accepted = 0
    for seed in range(8 * int(os.environ.get("FUZZ_SEEDS", "250"))):
        rng = random.Random(seed)
        text = "".join(rng.choices(PIECES, k=rng.randint(1, 9)))
        try:
            layout = LogFormat(text)
        except ValueError as error:
            assert re.match(r"at character \d+: |it has no variable", str(error)), seed
            continue
        accepted += 1
        line = "".join(rng.choices([*PIECES, "200", "/a"], k=6)).replace("\n", "")
        try:
            assert len(layout.cells(line)) == len(layout.names), seed
        except ValueError:
            assert layout.mismatch(line) != "it matches", seed

        # A well-formed one must split a line into the very values that were put in.
        marks = rng.choices([" ", "|", '" "', "] [", ", ", "\t", " x="], k=4)
        values = [rng.choice(["-", "1", "/a?b=c", "é", "a:b"]) for _ in range(5)]
        written, line = (
            "".join(part + mark for part, mark in zip(parts, [*marks, ""], strict=True))
            for parts in ([f"${{v{n}}}" for n in range(5)], values)
        )
        assert list(LogFormat(written).cells(line)) == values, json.dumps([seed, written])
    assert accepted > 200
