"""Which of a log's named columns is taken for what: by its name, if its values agree."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from equicache._inputs.traces import names, values
from equicache._inputs.traces.addresses import client_of, count_clients
from equicache._inputs.traces.batch import DEMAND_FIELDS, ReadOptions
from equicache._inputs.traces.values import Values

Sample = Mapping[str, Values]  # some values under each of a log's names, row by row
_SHOWN_UNUSED = 30


def assign(
    header: Sequence[str], sample: Sample, options: ReadOptions, *, kind: str, envelope: str = ""
) -> dict[str, int]:
    """Return the place of each field in the header. Raises ValueError with the cause.

    `kind` is "table", "json", "log", or "stated" for the variables of a `--log-format`. `envelope`
    is a prefix of nested names that does not count.
    """
    return _Guess(header, sample, options, kind, envelope).taken


def field_for(name: str, sample: Values, *, by_words: bool = True) -> str | None:
    """Return what a column is, going by its name and its values together."""
    named = names.field_of(name)
    if named in DEMAND_FIELDS:  # Outside a demand table, `remote` may be the client.
        named = None
    if named in ("object", "request") and values.are_request_lines(sample):
        return "request"
    if named and values.may_be(named, sample):
        return named
    if values.are_methods(sample):
        return "method"
    if values.are_request_lines(sample, with_version=True):
        return "request"
    suggested = names.suggested_by(name) if by_words else None
    return suggested if suggested and values.look_like(suggested, sample) else None


class _Guess:
    """Works out `taken`, the place of each field. The user's own choices are never changed."""

    def __init__(
        self, header: Sequence[str], sample: Sample, options: ReadOptions, kind: str, envelope: str
    ) -> None:
        self._options, self._kind = options, kind
        self._header, self._sample = header, sample
        self._names = [name.removeprefix(envelope) for name in header]
        self._outside = [not name.startswith(envelope) for name in header]
        self._values = [sample.get(name, ()) for name in header]
        self.taken = {
            field: _locate(header, field, column, kind) for field, column in options.columns.items()
        }
        candidates = self._candidates()
        for field, places in candidates.items():
            self.taken[field] = at = places[0]
            if field != "time" and header.count(header[at]) > 1:
                twice = f"two columns are named {header[at]!r}"
                raise ValueError(f"{twice}: pick one with --column {field}=N")
        if "object" not in options.columns:
            self._choose_the_target(candidates.get("object", []))
        self._take_the_host_as_client()
        self._find_the_client_by_its_values()
        self._drop_what_misleads()

    def _candidates(self) -> dict[str, list[int]]:
        """Return the columns that may be each field, the likeliest first."""
        options = self._options
        free = [at for at in range(len(self._names)) if at not in self.taken.values()]
        by_name = {at: names.field_of(self._names[at]) for at in free}
        # The user has written a demand table or a log format for us. A bad value there is an
        # error, and no sign that its name means something else.
        is_demand = "rate" in {*by_name.values(), *self.taken} - options.ignored
        # If the user numbers the columns of a header that we do not know, its words tell little.
        is_foreign = options.numbers_columns and not any(by_name.values())
        found = defaultdict(list)
        for at in free:
            field = by_name[at]
            if not is_demand and self._kind != "stated":
                field = field_for(self._names[at], self._values[at], by_words=not is_foreign)
            if field and field not in self.taken and field not in options.ignored:
                found[field].append(at)
        return {
            field: sorted(places, key=lambda at: self._preference(field, at))
            for field, places in found.items()
        }

    def _preference(self, field: str, at: int) -> tuple[object, ...]:
        name, own = self._names[at], self._values[at]
        doubtful = False
        if name.lower() != field or self._kind != "table":  # Our own names need no evidence.
            if field == "client":
                doubtful = not values.look_like("client", own)
            elif field == "size":  # It may be that of the request's body.
                doubtful = set(values.given(own)) <= {"0"}
            elif names.is_path(name):  # A shipper's `path` is that of the log file.
                doubtful = len(set(values.given(own))) == 1
        return self._outside[at], doubtful, names.rank(name, field, self._kind)

    def _of(self, field: str) -> Values:
        return self._values[self.taken[field]] if field in self.taken else ()

    def _choose_the_target(self, places: list[int]) -> None:
        """Prefer the whole target to a path, which lacks the query and may have been rewritten."""
        taken = self.taken
        if "object" not in taken:
            ids = [at for at, name in enumerate(self._names) if names.bare(name) == "id"]
            ids = [at for at in ids if at not in taken.values()]
            if ids and "request" not in taken and self._kind == "table":
                if "object" not in self._options.ignored:
                    taken["object"] = ids[0]
            return
        name = self._names[taken["object"]]
        rivals = [*places[1:], *([taken["request"]] if "request" in taken else [])]
        better = []
        targets = self._of("object")
        if names.bare(name) != "object" and not values.have_queries(targets):
            if values.look_like("object", targets):
                better = [at for at in rivals if values.have_queries(self._values[at])]
            others = [*rivals, *(at for at in range(len(self._names)) if at not in taken.values())]
            better += [at for at in others if values.extend(self._values[at], targets)]
        if names.is_path(name):  # The sample may just have no query.
            better += [
                at for at in rivals if at == taken.get("request") or names.is_whole(self._names[at])
            ]
        if better and better[0] == taken.get("request"):
            del taken["object"]
        elif better:
            taken["object"] = better[0]

    def _take_the_host_as_client(self) -> None:
        """`host` may be the remote one. In a table, as in old traces, it usually is."""
        taken, options = self.taken, self._options
        if "host" not in taken or "host" in options.columns:
            return
        known = {*taken, *options.ignored}
        hosts = self._of("host")
        signs = (len(set(hosts)) > 1, values.look_like("client", hosts))
        is_remote = any(signs) if self._kind == "table" and "forwarded" not in known else all(signs)
        if not options.with_host and "client" not in known and is_remote:
            taken["client"] = taken.pop("host")

    def _find_the_client_by_its_values(self) -> None:
        """If no name says where a request was made, take the most varied addresses before it."""
        taken, options = self.taken, self._options
        if self._kind == "stated" or options.numbers_columns or "client" in options.ignored:
            return
        if taken.keys() & {"client", "forwarded", "node", "rate"}:
            return
        target = taken.get("object", taken.get("request", 0))
        clients = {
            at: count_clients(values.given(own))
            for at, own in enumerate(self._values[:target])
            if not names.field_of(self._names[at])
            and at not in taken.values()
            and values.look_like("client", own)
        }
        if max(clients.values(), default=0) > 1:
            taken["client"] = max(clients, key=clients.__getitem__)

    def _drop_what_misleads(self) -> None:
        taken, options = self.taken, self._options
        target = self._names[taken["object"]] if "object" in taken else ""
        is_url = names.known_as(target) == "url"
        # Beside a `url`, a `query` may be what the user searched for.
        searches = (
            is_url and "query" in taken and names.bare(self._names[taken["query"]]) == "query"
        )
        has_query = values.look_like("query", self._of("query"))
        is_target = has_query and values.look_like("object", self._of("object"))
        useless = {
            "query": not (is_url or names.is_path(target) or is_target)
            or (searches and not any("=" in value for value in self._of("query"))),
            "request": "object" in taken
            and ("method" in taken or not values.are_request_lines(self._of("request"))),
            "forwarded": "client" in options.columns
            or not tells_more(self._of("forwarded"), self._of("client")),
            "count": "count" in taken and ("rate" in taken or self._counts_something_else()),
            "time": True,
            **dict.fromkeys(DEMAND_FIELDS, "rate" not in taken),
        }
        for field in [field for field in taken if useless.get(field)]:
            if field not in options.columns or field in ("time", *DEMAND_FIELDS):
                del taken[field]

    def _counts_something_else(self) -> bool:
        """Say whether each row is one request, or its count is a running total."""
        counts = self._of("count")
        is_detailed = "client" in self.taken or "status" in self.taken
        # A cache's count of its hits begins at 0.
        if values.are_moments(self._of("time")) and (is_detailed or "0" in counts):
            return True
        if self._rows_repeat() and (is_detailed or values.only_rise_or_fall(counts)):
            return True
        return values.creep(counts, may_fall=is_detailed)  # A top list may fall by little too.

    def _rows_repeat(self) -> bool:
        """A report has one row for each combination of what it is grouped by. A log has more."""
        known = {self._header[at]: field for field, at in self.taken.items()}
        keys = []
        for name, own in self._sample.items():
            if name not in known:
                is_key = not values.are_per_request(own)
            elif known[name] == "time":
                is_key = not values.are_moments(own)
            else:
                is_key = known[name] != "count"
            if is_key:
                keys.append(own)
        rows = list(zip(*keys, strict=False))
        return len(set(rows)) < len(rows)


def _locate(header: Sequence[str], field: str, column: str, kind: str) -> int:
    bare = names.bare
    for same in (lambda name: name.strip() == column, lambda name: bare(name) == bare(column)):
        if bare(column) and (found := [at for at, name in enumerate(header) if same(name)]):
            return found[0]
    if (
        kind != "json"
        and column.isdecimal()
        and len(column) < 9
        and 1 <= int(column) <= len(header)
    ):
        return int(column) - 1
    raise ValueError(f"there is no column {column!r} to take as {field}")


def tells_more(forwarded: Values, direct: Values) -> bool:
    """Whether forwarded addresses tell at least as many clients apart as the direct ones."""
    if not direct or len(forwarded) != len(direct):
        return True
    merged = {
        client_of(a if a.strip() not in ("", "-") else b)
        for a, b in zip(forwarded, direct, strict=True)
    }
    return len(merged) >= len(set(map(client_of, direct)))


def outweigh_log_lines(header: Sequence[str], taken: Mapping[str, int]) -> bool:
    """Say whether a table's columns are to be used, although another has whole log lines."""
    if "rate" in taken:
        return True
    target = header[taken["object"]] if "object" in taken else ""
    # A `path` may be that of the log file, and lacks the query.
    is_path = names.bare(target.rpartition(".")[2]) == "path" and "query" not in taken
    has_outcome = bool(taken.keys() & {"method", "status"})
    return has_outcome and not is_path and names.outweigh_a_log_line(taken)


def describe(header: Sequence[str], taken: Mapping[str, int]) -> str:
    """Say which name is taken for what, and what is missing or unused."""
    shown = [name[:40] or f"column {at}" for at, name in enumerate(header, 1)]
    implied = set(taken)
    if "request" in taken:
        implied |= {"object", "method"}
    if taken.keys() & {"forwarded", "node"}:
        implied.add("client")
    core = ("object", "size") if "rate" in taken else names.CORE
    missing = [field for field in core if field not in implied]
    unused = [name for at, name in enumerate(shown) if at not in taken.values()]
    parts = [", ".join(f"{field} = {shown[at]}" for field, at in taken.items())]
    if missing:
        parts.append(f"missing: {', '.join(missing)}")
    if unused:
        more = f" and {len(unused) - _SHOWN_UNUSED} more" if len(unused) > _SHOWN_UNUSED else ""
        parts.append(f"unused: {', '.join(unused[:_SHOWN_UNUSED])}{more}")
    counts = [
        n for at, n in enumerate(shown) if at not in taken.values() and names.field_of(n) == "count"
    ]
    if counts and not taken.keys() & {"count", "rate"}:
        parts.append(f"each row is one request, unless you give --column count={counts[0]}")
    return "; ".join(parts)
