"""What logs call each field. All formats with named columns share these names.

Letter case and punctuation do not count. A name is only a guess: `guess.py` checks its values.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import lru_cache

from equicache._inputs.traces.batch import DEMAND_FIELDS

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
        "forwarded_for fwd x-real-ip http_x_real_ip real_ip cf-connecting-ip true-client-ip "
        "http_cf_connecting_ip http_true_client_ip proxy_add_x_forwarded_for proxy_protocol_addr"
    ),
    "host": (
        "host x-host-header cs-host RequestHost ClientRequestHost http_host authority vhost "
        "url.domain server_name"
    ),
    "size": (
        "size bytes body_bytes_sent obj_size DownstreamContentSize EdgeResponseBytes bytes_sent "
        "sc-bytes sent_bytes response_bytes response_body_size response_body_bytes body_bytes "
        "httpRequest.responseSize bytes_out content_length object_size "
        "sent_http_content_length"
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
    "properties|jsonpayload|data|event|message|network"
)
_NOT_THE_RESPONSES = re.compile(
    r"(?:^|\.)(?:request|req)\.(?:.*\.)?(?:size|bytes|content.?length)$", re.I
)
# Any other name suggests a field if it has one of the first words, and no words but these.
_WORDS = {
    "size": (
        "size bytes length len written",
        "http response resp res body content object obj file value payload sent out transferred",
    ),
    "status": ("status code", "http response resp res return result"),
    "client": (
        "client cli remote source src peer visitor ip addr address",
        "http request req user",
    ),
    "object": ("uri url path", "http request req full raw original"),
    "query": ("query args", "http request req uri url str string"),
    "count": ("count", "op ops request requests req access hit hits view views download downloads"),
}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_LONGEST_PREFIX = 200  # of an envelope
CORE = ("object", "client", "method", "status", "size")


def bare(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.lower())


_KNOWN = {
    bare(name): (field, rank)
    for field, names in _TABLE.items()
    for rank, name in reversed(list(enumerate(names.split())))
}


@lru_cache(maxsize=4096)
def known_as(name: str) -> str | None:
    parts = name.split(".")
    while bare("".join(parts)) not in _KNOWN:
        if len(parts) == 1 or not _ENVELOPE.fullmatch(bare(parts.pop(0))):
            return None
    return None if _NOT_THE_RESPONSES.search(name) else bare("".join(parts))


@lru_cache(maxsize=4096)
def field_of(name: str) -> str | None:
    return _KNOWN[known][0] if (known := known_as(name)) else None


def suggested_by(name: str) -> str | None:
    """Return the field that the words of a name suggest, as in `resp_body_size`."""
    parts = name.split(".")
    while len(parts) > 1 and _ENVELOPE.fullmatch(parts[0]) and parts[0] not in ("request", "req"):
        del parts[0]
    words = {word.lower() for word in _WORD.findall(" ".join(parts))}
    for field, (needed, allowed) in _WORDS.items():
        if words & {*needed.split()} and words <= {*needed.split(), *allowed.split()}:
            return field
    return None


def rank(name: str, field: str, kind: str) -> tuple[int, int]:
    """Of several names for a field, the one with the least rank is the likeliest."""
    if field_of(name) != field:
        return len(_KNOWN), 0
    known = known_as(name) or ""
    # The first release preferred these names. They stay first, so that old files read the same.
    first = (
        ("uri", "requestpath", "clientrequesturi")
        if kind == "json"
        else ("client", "ip", "remoteaddr")
    )
    place = first.index(known) - len(first) if known in first else _KNOWN[known][1]
    return place, -name.count(".")


def is_path(name: str) -> bool:
    """Say whether this is a name for a target without its query."""
    return known_as(name) in {*map(bare, _PARTS.split())}


def is_whole(name: str) -> bool:
    """Say whether this is a name for the target as the client sent it."""
    return known_as(name) in {*map(bare, _WHOLE.split())} - {"csuri"}


def describe_a_request(names: Iterable[str]) -> bool:
    """Say whether these are the names of a request's own record, and not of an envelope."""
    fields = {*map(field_of, names)}
    return bool(fields & {"object", "request"} and fields & {"method", "status"})


def outweigh_a_log_line(fields: Collection[str | None]) -> bool:
    """Say whether a record's own fields are to be used, although it also has a whole log line."""
    has_outcome = "status" in fields and ("method" in fields or "request" in fields)
    return has_outcome or "node" in fields


def envelope_of(names: Iterable[str]) -> str:
    """Return the prefix of nested names under which an export has put the request, if any."""
    names = list(names)
    if describe_a_request(names):
        return ""
    inside: dict[str, set[str | None]] = defaultdict(set)
    for name in names:
        for cut in (0, *(dot.end() for dot in re.finditer(r"\.", name[:_LONGEST_PREFIX]))):
            field = field_of(name[cut:])
            inside[name[:cut]].add("object" if field == "request" else field)
    # One name alone, such as a file's `path`, is no request.
    found = {prefix: len(own & {*CORE}) for prefix, own in inside.items() if "object" in own}
    return max((prefix for prefix in found if found[prefix] > 1), key=found.__getitem__, default="")
