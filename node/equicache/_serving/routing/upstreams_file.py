"""Reads the upstreams file. docs/upstreams.md describes it."""

import re
import ssl
from pathlib import Path

from equicache._inputs.scenario.section import Section
from equicache._inputs.source import Source
from equicache._serving.http.fields import MAX_SECONDS
from equicache._serving.http.origin import Origin
from equicache._serving.http.rules import Rule
from equicache._serving.routing import urls
from equicache._serving.routing.kinds import KINDS
from equicache._serving.routing.route import unshared_namespace
from equicache._serving.routing.upstream import Upstream, describe_ca_error
from equicache._wire.messages import MAX_UPSTREAMS

MAX_HOSTS, MAX_RULES = 32, 256  # of one upstream
MAX_URL_CHARS = 1024
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}")
_REGISTRY_NAME = re.compile(r"[a-z0-9]+([._-][a-z0-9]+)*")  # It is part of an image's name.


def read_upstreams(source: Source) -> list[Upstream]:
    top = Section.load(source)
    if not 0 < len(top.values) <= MAX_UPSTREAMS:
        raise top.error(None, f"it must have 1 to {MAX_UPSTREAMS} tables, such as [debian]")
    upstreams = [_upstream(top, name) for name in top.values]
    namespaces: dict[str, str] = {}
    for upstream in (upstream for upstream in upstreams if not upstream.share):
        first = namespaces.setdefault(unshared_namespace(upstream), upstream.name)
        if first != upstream.name:
            cause = f"{first!r} has the same, and with share = false each needs its own"
            raise top.table(upstream.name).error("url", cause)
    return upstreams


def _upstream(top: Section, name: str) -> Upstream:
    if not isinstance(top.values[name], dict):
        raise top.error(name, "must be a table: each upstream starts with a line such as [debian]")
    if not _NAME.fullmatch(name):
        cause = "a name has up to 63 letters, digits and ._-, and starts with a letter or a digit"
        raise top.error(name, cause)
    if name == "v2":
        raise top.error(name, "this name is taken: /v2/ is where container clients ask")
    table = top.table(name)
    _catch_common_slips(table, name)
    table.allow("url", "kind", "hosts", "mirror_of", "share", "ca_file", "rules")
    kind = KINDS[table.choice("kind", KINDS)]
    if kind.is_registry and not _REGISTRY_NAME.fullmatch(name):
        raise top.error(name, "container clients take only a name in lower case, such as hub-2")
    origin = _origin(table, "url")
    if kind.is_registry and origin.prefix.endswith("/v2"):
        raise table.error("url", "leave out /v2, which container clients add themselves")
    hosts, rules = table.array("hosts"), table.tables("rules")
    for key, values, most in (("hosts", hosts, MAX_HOSTS), ("rules", rules, MAX_RULES)):
        if len(values) > most:
            raise table.error(key, f"has more than {most} entries, which is the limit")
    return Upstream(
        name=name,
        origin=origin,
        mount=f"/{name}",
        kind=kind,
        hosts=tuple(_host(table, host) for host in hosts),
        mirror_of=_origin(table, "mirror_of").url if "mirror_of" in table else None,
        share="share" not in table or table.flag("share"),
        ca_file=_ca_file(table) if "ca_file" in table else None,
        rules=(*map(_rule, rules), *kind.rules),
    )


def _catch_common_slips(table: Section, name: str) -> None:
    for key, value in table.values.items():
        if key in Rule.__struct_fields__ or (key == "rules" and isinstance(value, dict)):
            raise table.error(key, f"each rule must start with the line [[{name}.rules]]")
        if isinstance(value, dict) and "url" in value:
            raise table.error(key, f'a name with a dot needs quotes: ["{name}.{key}"]')


def _origin(table: Section, key: str) -> Origin:
    text = table.text(key)
    if any(mark in text for mark in "@?#"):  # The error must not repeat a password.
        raise table.error(key, "takes no credentials, query or fragment")
    if len(text) > MAX_URL_CHARS:
        raise table.error(key, f"has more than {MAX_URL_CHARS} characters, which is the limit")
    parts = urls.split(text)
    if parts is None or urls.sendable(text) != text:
        raise table.error(key, f"must look like https://HOST[:PORT][/PATH], not {text!r}")
    site, path = parts
    return Origin.at(site, path.rstrip("/"))


def _host(table: Section, value: object) -> str:
    text = value if isinstance(value, str) else ""
    if "@" in text:
        raise table.error("hosts", "takes no credentials")
    has_wildcard = "://*." in text
    parts = urls.split(text.replace("://*.", "://", 1))
    if parts is None or parts[1] != "/":
        form = "scheme://host[:port], without a path, where the host may start with *."
        raise table.error("hosts", f"each must look like {form}; not {value!r}", near=text)
    return parts[0].replace("://", "://*.") if has_wildcard else parts[0]


def _ca_file(table: Section) -> Path | None:
    path = table.file("ca_file").path
    try:
        ssl.create_default_context(cafile=path)
    except OSError as error:
        cause = describe_ca_error(error)
        raise table.error("ca_file", f"{path}: {cause}") from None
    return path


def _rule(table: Section) -> Rule:
    def seconds(key: str) -> float | None:
        return table.number(key, None, most=MAX_SECONDS) if key in table else None

    def flag(key: str) -> bool | None:
        return table.flag(key) if key in table else None

    table.allow(*Rule.__struct_fields__)
    try:
        match = re.compile(table.text("match")) if "match" in table else None
    except (re.error, OverflowError, RecursionError) as error:
        raise table.error("match", f"is not a regular expression: {error}") from None
    ignored = table.array("ignore_query")
    if not all(isinstance(name, str) for name in ignored):
        raise table.error("ignore_query", "must list the parameters' names in quotes")
    return Rule(
        match=match,
        ttl=seconds("ttl"),
        immutable=flag("immutable"),
        stale_if_error=seconds("stale_if_error"),
        ignore_query=tuple(ignored) if "ignore_query" in table else None,
        ignore_set_cookie=flag("ignore_set_cookie"),
        anonymous=flag("anonymous"),
    )
