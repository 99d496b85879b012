"""The rules of HTTP caching, and of the origin's prefix, without sockets."""

import posixpath
import random
from urllib.parse import unquote

import pytest
from multidict import CIMultiDict

from equicache._serving.http import fields
from equicache._serving.http.cacheability import Arrival, as_whole, read_head
from equicache._serving.http.origin import Origin
from equicache._serving.http.responses import serialise

NOW = 1_800_000_000.0  # Fri, 15 Jan 2027 08:00:00 GMT


def head(*lines, status=200, default_ttl=None):
    headers = CIMultiDict(line.split(": ", 1) for line in (*lines, "Content-Length: 10"))
    return read_head(status, headers, CIMultiDict(), Arrival(NOW, NOW, 0), default_ttl)


@pytest.mark.parametrize(
    ("lines", "fresh_for"),
    [
        (["Expires: Fri, 15 Jan 2027 08:01:00 GMT"], 60),
        (["Expires: FRIDAY, 15-JAN-27 08:01:00 gmt"], 60),
        (["Expires: Mon Feb  1 08:00:00 2027"], 17 * 86_400),
        (["Expires: Friday, 15-Jan-99 08:01:00 GMT"], 0),
        (["Expires: Fri, 15 Jan 2027 08:01:00 UTC"], 0),
        (["Expires: Fri, 15 Jan 27 08:01:00 GMT"], 0),
        (["Expires: Fri 15 Jan 2027 08:01:00 GMT"], 0),
        (["Expires: Fri, 15 Jan 2027 8:01:00 GMT"], 0),
        (["Expires: Fri, 31 Feb 2027 08:01:00 GMT"], 0),
        (["Expires: Fri, 15 Jan 2027 08:01:00 GMT"] * 2, 0),
        (["Expires: never", "Last-Modified: Fri, 15 Jan 2027 07:00:00 GMT"], 0),
        (["Last-Modified: Fri, 15 Jan 2027 07:00:00 GMT"], 360),
        (["Cache-Control: MAX-AGE=0000000000000060"], 60),
        (["Cache-Control: max-age=99999999999999999999"], 2**31),
        (["Cache-Control: max-age=-60"], 0),
        ([r'Cache-Control: note="a\", max-age=900", max-age=60'], 60),
        (["Cache-Control: max-age=60", "Age: 20, 50"], 40),
        (["Cache-Control: max-age=60", "Age: old"], 60),
        (["Cache-Control: no-cache", "CDN-Cache-Control: max-age=60;x=1, other"], 60),
        (["Cache-Control: max-age=60", "CDN-Cache-Control: max-age=900, &"], 60),
        (["Cache-Control: max-age=60", 'CDN-Cache-Control: max-age="900"'], 60),
        (["Cache-Control: max-age=60", "CDN-Cache-Control: max-age=900, no-cache"], 0),
        (["Expires: Fri, 15 Jan 2027 08:01:00 GMT", "CDN-Cache-Control: none"], 0),
    ],
)
def test_how_long_a_response_is_fresh(lines, fresh_for):
    assert head(*lines).expires - NOW == fresh_for


def test_a_default_lifetime_is_only_for_those_that_state_none_and_may_have_one():
    def lifetime(*lines, status=200):
        found = head(*lines, status=status, default_ttl=30)
        return found.lifetime if found.shareable else None

    assert lifetime() == lifetime("Last-Modified: Fri, 15 Jan 2027 07:00:00 GMT") == 30
    assert lifetime("Cache-Control: max-age=5") == 5
    assert lifetime("Cache-Control: public", status=302) == 30
    assert lifetime(status=302) is lifetime("Expires: 0") is lifetime("Set-Cookie: a") is None


@pytest.mark.parametrize(
    ("stored", "answer", "same"),
    [
        ('ETag: "1"', {"ETag": '"1"'}, True),
        ('ETag: "1"', {"ETag": 'W/"1"'}, True),
        ('ETag: "1"', {}, True),
        ('ETag: "1"', {"ETag": '"2"'}, False),
        ('ETag: W/"1"', {"ETag": '"1"'}, False),
        ("Last-Modified: Fri, 15 Jan 2027 07:00:00 GMT", {"ETag": '"1"'}, False),
        ("Last-Modified: Fri, 15 Jan 2027 08:00:00 GMT", {"ETag": '"1"', "Last-Modified": "Fri, 15 Jan 2027 08:00:00 GMT"}, False),
        ("Last-Modified: Fri, 15 Jan 2027 07:00:00 GMT", {"Last-Modified": "Fri Jan 15 07:00:00 2027"}, True),
        ("Last-Modified: Fri, 15 Jan 2027 07:00:00 GMT", {"Last-Modified": "Fri Jan 15 07:00:01 2027"}, False),
    ],
)  # fmt: skip
def test_which_304_is_about_a_stored_response(stored, answer, same):
    assert head(stored).same_version(CIMultiDict(answer)) == same


@pytest.mark.parametrize(("span", "status"), [("0-9/10", 200), ("0-9/11", 206), ("0-4/10", 206)])
def test_only_a_206_with_everything_counts_as_the_whole(span, status):
    part = head("Cache-Control: max-age=60", f"Content-Range: bytes {span}", status=206)
    assert as_whole(part).status == status


def test_a_normal_form_is_its_own():
    for text in ("GZIP;q=0.50,br", "gzip, gzip", "a b;q=x", "", "identity;q=0, *"):
        once = fields.normal_form("accept-encoding", text)
        assert fields.normal_form("accept-encoding", once) == once


PUB = Origin.parse("http://10.0.0.1:8000/pub/", "www.example.org")


@pytest.mark.parametrize(
    "target",
    [
        *(
            "/../x",
            "/..",
            "/%2e%2E/x",
            "/.%2e%2fx",
            "/%252e%252e/x",
            "/..\\x",
            "/..%5cx",
            "/..;a/x",
        ),
        *("//../x", "/./../x", "/a/../../x", "/a%2f..%2f../x", "/;/../x", "/..%00/x", "/..%20/x"),
        *("/%c0%ae%c0%ae/x", "/%u002e%u002e/x", "/%ef%bc%8e%ef%bc%8e/x", "/a#/../../x", "/..?a"),
        *("http://10.0.0.1:8000/x", "http://10.0.0.1:8000/public", "http://10.0.0.1:8000/pub/../x"),
        *(
            "http://10.0.0.1/pub/x",
            "https://www.example.org/pub/x",
            "http://a@www.example.org/pub/",
        ),
    ],
)
def test_a_target_that_may_leave_the_prefix_is_refused(target):
    assert PUB.target_for(target) is None


def test_no_accepted_target_leaves_the_prefix_under_any_common_reading():
    rng, accepted = random.Random(0), 0
    parts = ["/", "/", "..", "..", ".", "a", "b", "%2e", "%2f", "%5c", "\\", ";", "%25", "2e"]
    for _ in range(20_000):
        target = "/" + "".join(rng.choices(parts, k=rng.randint(1, 8)))
        if PUB.target_for(target) is not None:
            accepted += 1
            for path in (target, unquote(target), unquote(unquote(target))):
                plain = "/".join(segment.partition(";")[0] for segment in path.split("/"))
                for reading in (path, plain, path.replace("\\", "/"), plain.replace("\\", "/")):
                    assert f"{posixpath.normpath('/pub' + reading)}/".startswith("/pub/"), target
    assert accepted > 10_000 and PUB.target_for("/a/../b..c?../..") == "/a/../b..c?../.."


@pytest.mark.parametrize(
    ("location", "sent"),
    [
        ("http://10.0.0.1:8000/pub/x?y#z", "/x?y#z"),
        ("HTTP://WWW.example.org:80/pub", "/"),
        ("http://www.example.org:8000/pub/x", "/x"),
        ("//www.example.org/pub/x", "/x"),
        ("/pub/x?", "/x?"),
        ("/pub/../x", "/pub/../x"),
        ("../../pub/x", "/x"),
        ("/pub//evil.example/x", "/.//evil.example/x"),
        ("http://www.example.org/pub/\\evil.example", "/./\\evil.example"),
        *(
            (same, same)
            for same in ("next", "/public", "https://www.example.org/pub/x", "http://[")
        ),
    ],
)
def test_a_location_inside_the_prefix_becomes_a_path_on_the_node(location, sent):
    assert PUB.for_client(location, "/a/b") == sent


def test_no_stored_value_can_add_a_line_to_a_serialised_response():
    reply = serialise(head(), CIMultiDict({"A": "1\r\nB: 2", "C": "3\t4"}), b"body")
    assert reply == b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\nA: 1 B: 2\r\nC: 3\t4\r\n\r\nbody"
