"""Reads a line of nginx's or Apache's configuration, or just its format string."""

import re
from collections.abc import Iterator
from typing import NamedTuple

MAX_CHARS = 16_384
MAX_VARIABLES = 256
APACHE_QUERY = "url_query"  # %q, which has its own question mark

_KEYWORD = re.compile(r"(?:\s|#[^\n]*+\n)*+(log_format|(?i:LogFormat|CustomLog))\s")
# The directive without its keyword.
_NGINX_ARGUMENTS = re.compile(r"\s*+(?:\w++\s++)?(?=escape=|')")
# A quoted string, a comment, the end of the directive, or a bare word.
_TOKEN = re.compile(
    r"""\s*+(?:(?P<quote>["'])(?P<quoted>(?:\\.|(?!(?P=quote))[^\\])*+)(?P<closed>(?P=quote))?"""
    r"""|(?P<comment>\#[^\n]*+)|(?P<end>;)|(?P<word>[^\s;]++))""",
    re.DOTALL,
)
_ESCAPES = {"t": "\t", "n": "\n", "r": "\r", '"': '"', "'": "'", "\\": "\\", "\n": ""}
_NGINX = re.compile(r"\$(?:(\w+)|\{(\w+)\})", re.ASCII)
_APACHE = re.compile(r"%(?:[<>!,\d]*+)(?:\{([^}]*+)\})?(?:[<>!,\d]*+)(\^[a-zA-Z]{2}|[a-zA-Z%])")
_APACHE_NAMES = {
    "a": "remote_addr",
    "h": "remote_host",
    "r": "request",
    "m": "request_method",
    "U": "uri",
    "q": APACHE_QUERY,
    "s": "status",
    "b": "body_bytes_sent",
    "B": "body_bytes_sent",
    "O": "bytes_sent",
    "v": "server_name",
    "V": "host",
}
# The status before a redirect, and a proxy's address. These names rank below those above.
_APACHE_SECOND_BEST = {"%<s": "status_code", "%{c}a": "ip_address"}
_APACHE_HEADERS = {"i": "http_", "o": "sent_http_"}
_APACHE_OTHERS = {*"ACDefHIklLnpPRStTuXx", "c", "w", "^ti", "^to", "^FB"}
# nginx's $content_length is the request's, and must not be taken for the object's size.
_NGINX_NAMES = {"content_length": "request.content_length"}

Text = list[tuple[str, int]]  # each character, with its place in what the user gave, from 1


class Variable(NamedTuple):
    """One value of a log line."""

    name: str  # nginx's, where it has one
    written: str
    place: int
    spaces: int = 0  # that a time in the user's own format has


class Layout(NamedTuple):
    """Literal text and variables in turn. There is one literal more, and any may be empty."""

    literals: list[str]
    variables: list[Variable]
    escape: str  # nginx's `escape=`


def parse_layout(given: str) -> Layout:
    """Raises ValueError with the place and the cause."""
    if len(given) > MAX_CHARS:
        raise ValueError(f"it has more than {MAX_CHARS:,} characters, which is the limit")
    keyword = _KEYWORD.match(given)
    text, escape = _format_string(given, keyword)
    while text and text[-1][0].isspace():  # Lines are read without their outer blanks too.
        text.pop()
    text = text[next((at for at, (char, _) in enumerate(text) if not char.isspace()), 0) :]
    plain = "".join(char for char, _ in text)
    if "\n" in plain:
        raise ValueError(
            f"at character {text[plain.index(chr(10))][1]}: a request must be one line"
        )
    is_nginx = keyword[1] == "log_format" if keyword else bool(_NGINX.search(plain))
    literals, variables = [""], []
    for part in (_nginx if is_nginx else _apache)(plain, [place for _, place in text]):
        if isinstance(part, str):
            literals[-1] += part
        else:
            variables.append(part)
            literals.append("")
    if not variables:
        raise ValueError("it has no variable, such as nginx's $request or Apache's %r")
    if len(variables) > MAX_VARIABLES:
        raise ValueError(f"it has more than {MAX_VARIABLES} variables, which is the limit")
    return Layout(literals, variables, escape)


def _format_string(given: str, keyword: re.Match[str] | None) -> tuple[Text, str]:
    """Return the format without the directive and the quotes around it, and its escape."""
    if keyword and keyword[1] != "log_format":
        # LogFormat FORMAT [NICKNAME], or CustomLog FILE FORMAT [CONDITION]
        words = list(_words(given, keyword.end(), strict=True))
        formats = words[1:2] if keyword[1].lower() == "customlog" else words[:1]
        return [char for word, _ in formats for char in word], "default"
    if keyword:
        _name, *parts = [word for word, _ in _words(given, keyword.end(), strict=True)] or [[]]
    elif arguments := _NGINX_ARGUMENTS.match(given):
        parts = [word for word, _ in _words(given, arguments.end(), strict=True)]
    else:
        # Is it quoted as in a configuration? It may also have quotes of its own: `"%h" "%r"`.
        words = list(_words(given, 0, strict=False))
        parts = [word for word, quoted in words if quoted]
        inside = {char for part in parts for char, _ in part}
        if not (words and words[0][1] and ('"' in inside or (len(words) == 1 and " " in inside))):
            return _unescaped(given, 0), "default"
    escape = "default"
    if parts and (first := "".join(char for char, _ in parts[0])).startswith("escape="):
        escape = first.removeprefix("escape=")
        if escape not in ("default", "json", "none"):
            raise ValueError(f"at character {parts[0][0][1]}: {first} is not known")
        parts = parts[1:]
    return [char for part in parts for char in part], escape


def _words(given: str, start: int, *, strict: bool) -> Iterator[tuple[Text, bool]]:
    """Yield a directive's arguments, each with whether it was quoted."""
    while (token := _TOKEN.match(given, start)) and not token["end"]:
        start = token.end()
        if token["quote"]:
            if strict and not token["closed"]:
                raise ValueError(
                    f"at character {token.start('quote') + 1}: this quote is not closed"
                )
            yield _unescaped(token["quoted"], token.start("quoted")), bool(token["closed"])
        elif token["word"] and token["word"] != "\\":  # That continues a line of Apache's.
            yield _unescaped(token["word"], token.start("word")), False


def _unescaped(text: str, offset: int) -> Text:
    chars: Text = []
    for match in re.finditer(r"\\(.)|.", text, re.DOTALL):
        meant = _ESCAPES.get(match[1], match[0])
        chars += [(char, offset + match.start() + 1) for char in meant]
    return chars


def _nginx(text: str, places: list[int]) -> Iterator[str | Variable]:
    at = 0
    while (start := text.find("$", at)) >= 0:
        if not (match := _NGINX.match(text, start)):
            raise ValueError(f"at character {places[start]}: $ must begin $name or ${{name}}")
        name = (match[1] or match[2]).lower()
        yield text[at:start]
        yield Variable(_NGINX_NAMES.get(name, name), match[0], places[start])
        at = match.end()
    yield text[at:]


def _apache(text: str, places: list[int]) -> Iterator[str | Variable]:
    at = 0
    while (start := text.find("%", at)) >= 0:
        match, place = _APACHE.match(text, start), places[start]
        if not match or match[2] not in {"%", *_APACHE_NAMES, *_APACHE_HEADERS, *_APACHE_OTHERS}:
            shown = match[0] if match else text[start : start + 12]
            raise ValueError(f"at character {place}: {shown!r} is no directive of LogFormat")
        argument, letter = match.groups()
        yield text[at:start]
        if letter == "%":
            yield "%"
        elif letter == "t" and argument is None:
            yield from ("[", Variable("time_local", match[0], place), "]")
        elif letter in _APACHE_HEADERS and argument:
            name = _APACHE_HEADERS[letter] + argument.lower().replace("-", "_")
            yield Variable(name, match[0], place)
        elif match[0] in _APACHE_SECOND_BEST:
            yield Variable(_APACHE_SECOND_BEST[match[0]], match[0], place)
        else:
            spaces = len(argument.split()) - 1 if letter == "t" and argument.strip() else 0
            yield Variable(_APACHE_NAMES.get(letter, match[0]), match[0], place, spaces)
        at = match.end()
    yield text[at:]
