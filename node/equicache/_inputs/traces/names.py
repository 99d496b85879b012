"""What logs call each field, and which of a log's names is taken for what.

CSV, JSON and W3C logs share this table. Letter case and punctuation do not count.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

from equicache._inputs.traces.addresses import client_of
from equicache._inputs.traces.batch import DEMAND_FIELDS, ReadOptions

Sample = Mapping[str, Sequence[str]]  # some values under each of a log's names

# In each, the earlier name wins.
_WHOLE = "request_uri ClientRequestURI RequestPath url.original original_uri cs-uri request_url"
_PARTS = "uri path cs-uri-stem uri_stem uri_path url.path url_path ClientRequestPath document_uri"
_TABLE = {
    "object": (
        f"object url {_PARTS} key {_WHOLE} http.url url.full http.target target_url object_id "
        "obj_id"
    ),
    "request": "request request_line http_request",
    "query": "query_string cs-uri-query uri_query url.query url_query args query RequestQuery",
    "node": "node site x-edge-location",
    "client": (
        "client_ip ClientHost client ip remote_addr remote_ip c-ip remote_address client_addr "
        "client_address ClientAddr downstream_remote_address remote_host source.ip src_ip "
        "source_address ip_address client_port"
    ),
    "forwarded": (
        "x-forwarded-for http_x_forwarded_for cs(X-Forwarded-For) request_X-Forwarded-For xff "
        "forwarded_for fwd x-real-ip http_x_real_ip real_ip cf-connecting-ip true-client-ip"
    ),
    "host": (
        "host x-host-header cs-host RequestHost ClientRequestHost http_host authority vhost "
        "url.domain server_name"
    ),
    "size": (
        "size bytes body_bytes_sent obj_size DownstreamContentSize EdgeResponseBytes bytes_sent "
        "sc-bytes sent_bytes response_bytes response_body_size response_body_bytes body_bytes "
        "httpRequest.responseSize response.size bytes_out content_length object_size"
    ),
    "method": "method request_method ClientRequestMethod cs-method http_method verb",
    "status": (
        "status response status_code DownstreamStatus EdgeResponseStatus sc-status http_status "
        "response_code response_status http_status_code response_status_code elb_status_code code"
    ),
    "count": "hits count requests request_count num_requests views frequency",
    "time": "time timestamp date datetime time_local time_iso8601 ts",
    **{name: name for name in DEMAND_FIELDS},
}
# A nested name also counts without these in front: `request.uri`, but not `upstream.status`.
_ENVELOPE = re.compile(
    "request|response|req|res|http|httprequest|headers|access|nginx|apache|fields|attributes|"
    "properties|jsonpayload|data|event|message"
)
_NOT_THE_RESPONSES = re.compile(
    r"(?:^|\.)(?:request|req)\.(?:.*\.)?(?:size|bytes|content.?length)$", re.I
)
_REQUEST_LINE = re.compile(r"[A-Z]+ \S")
_NUMBER = re.compile(r"[\d., ']+")
_PLAUSIBLE: dict[str, Callable[[str], object]] = {
    "request": lambda value: _REQUEST_LINE.match(value) or value.startswith(("/", "http")),
    "status": re.compile(r"\d{1,3}(\.0)?").fullmatch,
    "size": _NUMBER.fullmatch,
    "count": _NUMBER.fullmatch,
    "method": str.isalpha,
}
# A column with one of these fields' names is ignored if its values are implausible.
_OPTIONAL = ("request", "count")
_USUAL_NAMES = 5  # the first so many of each field
_CORE = ("object", "client", "method", "status", "size")


def bare(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.lower())


_KNOWN = {
    bare(name): (field, rank)
    for field, names in _TABLE.items()
    for rank, name in reversed(list(enumerate(names.split())))
}


@lru_cache(maxsize=4096)
def _known_as(name: str) -> str | None:
    parts = name.split(".")
    while bare("".join(parts)) not in _KNOWN:
        if len(parts) == 1 or not _ENVELOPE.fullmatch(bare(parts.pop(0))):
            return None
    return None if _NOT_THE_RESPONSES.search(name) else bare("".join(parts))


def field_of(name: str) -> str | None:
    return _KNOWN[known][0] if (known := _known_as(name)) else None


def assign(
    names: Sequence[str], sample: Sample, options: ReadOptions, *, kind: str
) -> dict[str, int]:
    """Return the place of each field among the names. Raises ValueError with the cause."""
    taken = {
        field: _locate(names, field, column, kind) for field, column in options.columns.items()
    }
    candidates: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        if at not in taken.values() and (field := field_of(name)) and field not in taken:
            candidates.setdefault(field, []).append(at)
    if len(candidates) == 1 and any(column.isdecimal() for column in options.columns.values()):
        # The user goes by numbers, and one rare name in a foreign header may mean something else.
        [places] = candidates.values()
        if min(_rank(names[at], kind)[0] for at in places) >= _USUAL_NAMES:
            candidates.clear()
    for field, places in candidates.items():
        places.sort(key=lambda at: _rank(names[at], kind))
        likely = [at for at in places if _looks_like(field, sample.get(names[at], ()))]
        if likely or (field not in _OPTIONAL and _rank(names[places[0]], kind)[0] < 3):
            taken[field] = (likely or places)[0]
            if field != "time" and names.count(names[taken[field]]) > 1:
                twice = f"two columns are named {names[taken[field]]!r}"
                raise ValueError(f"{twice}: pick one with --column {field}=N")
    if "object" not in options.columns:
        _choose_the_target(names, taken, candidates.get("object", []), kind)
    _drop_what_misleads(names, sample, taken, options)
    if kind == "table" and "host" in taken and "host" not in options.columns:
        if not options.with_host and not taken.keys() & {"client", "forwarded"}:
            taken["client"] = taken.pop("host")
    return taken


def describe(names: Sequence[str], taken: Mapping[str, int]) -> str:
    """Say which name is taken for what, and what is missing or unused."""
    shown = [name[:40] or f"column {at}" for at, name in enumerate(names, 1)]
    implied = set(taken)
    if "request" in taken:
        implied |= {"object", "method"}
    if "forwarded" in taken:
        implied.add("client")
    core = ("object", "size") if "rate" in taken else _CORE
    missing = [
        field
        for field in core
        if field not in implied and not (field == "client" and "node" in taken)
    ]
    unused = [name for at, name in enumerate(shown) if at not in taken.values()]
    parts = [", ".join(f"{field} = {shown[at]}" for field, at in taken.items())]
    if missing:
        parts.append(f"missing: {', '.join(missing)}")
    if unused:
        more = f" and {len(unused) - 30} more" if len(unused) > 30 else ""
        parts.append(f"unused: {', '.join(unused[:30])}{more}")
    return "; ".join(parts)


def _locate(names: Sequence[str], field: str, column: str, kind: str) -> int:
    for same in (lambda name: name.strip() == column, lambda name: bare(name) == bare(column)):
        if bare(column) and (found := [at for at, name in enumerate(names) if same(name)]):
            return found[0]
    if kind != "json" and column.isdecimal() and len(column) < 9 and 1 <= int(column) <= len(names):
        return int(column) - 1
    raise ValueError(f"there is no column {column!r} to take as {field}")


def _rank(name: str, kind: str) -> tuple[int, int]:
    known = _known_as(name) or ""
    # The legacy reader preferred these names. They stay first, so that old files read the same.
    first = (
        ("uri", "requestpath", "clientrequesturi")
        if kind == "json"
        else ("client", "ip", "remoteaddr")
    )
    rank = first.index(known) - len(first) if known in first else _KNOWN[known][1]
    return rank, -name.count(".")


def _looks_like(field: str, values: Sequence[str]) -> bool:
    given = [value for value in map(str.strip, values) if value not in ("", "-")]
    test = _PLAUSIBLE.get(field)
    return test is None or 2 * sum(map(bool, map(test, given))) >= len(given)


def _choose_the_target(
    names: Sequence[str], taken: dict[str, int], places: list[int], kind: str
) -> None:
    """Prefer the whole target to a path, which lacks the query and may have been rewritten."""
    parts, whole = ({*map(bare, group.split())} for group in (_PARTS, _WHOLE))
    if "object" not in taken and "request" not in taken and kind == "table":
        ids = [
            at for at, name in enumerate(names) if bare(name) == "id" and at not in taken.values()
        ]
        if ids:
            taken["object"] = ids[0]
    elif "object" in taken and _known_as(names[taken["object"]]) in parts:
        originals = [at for at in places if _known_as(names[at]) in whole - {"csuri"}]
        if originals:
            taken["object"] = originals[0]
        elif "request" in taken:
            del taken["object"]


def _drop_what_misleads(
    names: Sequence[str], sample: Sample, taken: dict[str, int], options: ReadOptions
) -> None:
    def values(field: str) -> Sequence[str]:
        return sample.get(names[taken[field]], ()) if field in taken else ()

    target = _known_as(names[taken["object"]]) if "object" in taken else None
    searches = "query" in taken and bare(names[taken["query"]]) == "query" and target == "url"
    useless = {
        "query": target not in {"url", *map(bare, _PARTS.split())}
        or (searches and not any("=" in value for value in values("query"))),
        "request": "object" in taken
        and ("method" in taken or not any(map(_REQUEST_LINE.match, values("request")))),
        "forwarded": "client" in options.columns
        or not tells_more(values("forwarded"), values("client")),
        # A log of single requests may count a cache's hits, which begin at 0.
        "count": "rate" in taken or ("time" in taken and "0" in values("count")),
        "time": True,
        **dict.fromkeys(DEMAND_FIELDS, "rate" not in taken),
    }
    for field in [field for field in taken if useless.get(field)]:
        if field not in options.columns or field in ("time", *DEMAND_FIELDS):
            del taken[field]


def tells_more(forwarded: Sequence[str], direct: Sequence[str]) -> bool:
    """Whether forwarded addresses tell at least as many clients apart as the direct ones."""
    if not direct or len(forwarded) != len(direct):
        return True
    merged = {
        client_of(a if a.strip() not in ("", "-") else b)
        for a, b in zip(forwarded, direct, strict=True)
    }
    return len(merged) >= len(set(map(client_of, direct)))
