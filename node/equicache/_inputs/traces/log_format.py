"""`--log-format`: a layout as nginx's `log_format` or Apache's `LogFormat` states it.

Both become a list of literal text and variables, under nginx's names. Each variable ends at the
first place where the text after it fits, and is never tried again. So matching takes time in
proportion to the line.
"""

import json
import re
from contextlib import suppress
from dataclasses import dataclass

from equicache._inputs.traces import names
from equicache._inputs.traces.addresses import is_address
from equicache._inputs.traces.directives import APACHE_QUERY, Layout, Variable, parse_layout

_NUMBER = r"\d++|-1?|"
# What these variables must look like. A line where they do not has another layout.
_STRICT = {
    **dict.fromkeys(("status", "body_bytes_sent", "bytes_sent"), _NUMBER),
    **dict.fromkeys(("remote_addr", "remote_host", "request_method"), r"[^\s,]*?"),
    **dict.fromkeys(("request_uri", "time_iso8601"), r"\S*?"),
}
# What these may look like, although the text after them occurs inside.
_LIST = r"[^\s,]++(?:(?:, | : )[^\s,]++)*+"
_LOOSE = {
    "time_local": r"\S++ [+-]\d{4}",
    "request": r"[A-Z]++ \S++ HTTP/[\d.]++",
    "http_x_forwarded_for": _LIST,
    "proxy_add_x_forwarded_for": _LIST,
}
_QUOTED = r'[^"\\]*+(?:\\.[^"\\]*+)*+'
# How these begin, which is where a variable just before them ends.
_BEGINS_WITH = {"request_uri": "/", "uri": "/", "document_uri": "/", "is_args": "?"}
_NEVER_IN_A_PATH = '"|'
_SHOWN = 30  # characters of a line in an error


@dataclass(frozen=True)
class _Piece:
    """A variable and the literal text after it, as a regular expression."""

    variable: Variable
    after: str
    pattern: str


class LogFormat:
    """Splits lines into the values of a layout's variables. Raises ValueError with the cause."""

    def __init__(self, text: str) -> None:
        layout = parse_layout(text)
        self.names = [variable.name for variable in layout.variables]
        self.written = [variable.written for variable in layout.variables]
        self._clients = [
            at
            for at, name in enumerate(self.names, 1)
            if names.field_of(name) in ("client", "forwarded")
        ]
        self._lead = layout.literals[0]
        self._is_json = layout.escape == "json"
        self._pieces = [_piece(layout, at) for at in range(len(layout.variables))]
        patterns = (piece.pattern for piece in self._pieces)
        self._match = re.compile(re.escape(self._lead) + "".join(patterns)).match

    def cells(self, line: str) -> tuple[str, ...]:
        if not (match := self._match(line)):
            raise ValueError("the line does not match the log format")
        if self._is_json and "\\" in line:
            return tuple(map(_unescaped, match.groups()))
        return match.groups()

    def matches(self, line: str) -> bool:
        return self._match(line) is not None

    def finds_an_address(self, line: str) -> bool:
        """Say whether a line matches, and has an address where the layout has a client."""
        match = self._match(line)
        return match is not None and any(is_address(match[at]) for at in self._clients)

    def mismatch(self, line: str) -> str:
        """Say where a line leaves the layout."""
        if not line.startswith(self._lead):
            return f"the format begins with {self._lead!r}, and the line with {line[:_SHOWN]!r}"
        at = len(self._lead)
        for piece in self._pieces:
            if not (match := re.compile(piece.pattern).match(line, at)):
                wanted = piece.variable.written
                if shape := _STRICT.get(piece.variable.name):
                    wanted = f"{'a number' if shape == _NUMBER else 'one word'} for {wanted}"
                after = f" and then {piece.after!r}" if piece.after else ""
                rest = f"has {line[at : at + _SHOWN]!r}" if line[at:] else "ends"
                return (
                    f"at character {at + 1} the format expects {wanted}{after}, but the line {rest}"
                )
            at = match.end()
        return "it matches"


def _piece(layout: Layout, at: int) -> _Piece:
    variable, after = layout.variables[at], layout.literals[at + 1]
    is_last = at == len(layout.variables) - 1
    if not after and not is_last:
        return _Piece(variable, after, f"({_before_a_variable(layout, at)})")
    end = re.escape(after)
    if is_last and not after:
        end = r"\s|$" if variable.name in _STRICT else "$"
    elif at == len(layout.variables) - 2 and not layout.literals[-1] and after[-1].isspace():
        end += (
            f"|{re.escape(after.rstrip())}$"  # A line whose last value is empty loses its blanks.
        )
    if variable.name in _STRICT:
        shapes = [_STRICT[variable.name]]
    else:
        shapes = [*_likely_shapes(variable, after, layout.escape), ".*?"]
    value = "|".join(f"(?:{shape})(?={end})" for shape in shapes)
    return _Piece(variable, after, f"((?>{value}))(?>{end})")


def _likely_shapes(variable: Variable, after: str, escape: str) -> list[str]:
    if after.startswith('"'):
        return [] if escape == "none" else [_QUOTED]
    if variable.spaces:
        return [rf"\S++(?: ++\S++){{{variable.spaces}}}"]
    if variable.name in _LOOSE:
        return [_LOOSE[variable.name]]
    return [_LIST] if variable.name.startswith("upstream_") and after[:1].isspace() else []


def _before_a_variable(layout: Layout, at: int) -> str:
    """Return the pattern of a variable that no text separates from the next."""
    variable, following = layout.variables[at : at + 2]
    if variable.name == "is_args":
        return r"\??+"
    begins = "?" if following.name == APACHE_QUERY else _BEGINS_WITH.get(following.name)
    if begins:
        # The next may be empty, so the text after that ends this one too.
        literal = next((text[0] for text in layout.literals[at + 1 :] if text), "")
        stops = begins + (literal if literal in _NEVER_IN_A_PATH else "")
        char = rf"[^\s{re.escape(stops)}]"
        if following.name == "is_args" and layout.escape == "default":
            # Without a query, nginx writes a dash for the $args that follows.
            return rf"(?>{char}*+(?=\?)|{char}*(?=-(?!{char}))|{char}*+)"
        return f"{char}*+"
    if names.field_of(variable.name) or names.field_of(following.name):
        raise ValueError(
            f"at character {following.place}: nothing separates {following.written} "
            f"from {variable.written}"
        )
    return ""


def _unescaped(cell: str) -> str:
    if "\\" in cell:
        with suppress(ValueError):
            return str(json.loads(f'"{cell}"')).encode(errors="replace").decode()
    return cell
