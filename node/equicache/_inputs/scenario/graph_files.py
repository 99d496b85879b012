"""GraphML and GML, read as far as a topology needs them: vertices, edges and their attributes."""

import codecs
import html
import re
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

from equicache._inputs.source import Source, wide_encoding

MAX_DEPTH = 64
_TOO_DEEP = f"it is nested more than {MAX_DEPTH} deep, which is the limit"
Attributes = dict[str, str]  # by name, in lower case
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_GML_TOKEN = re.compile(r'\s*+(?:#[^\n]*|"([^"]*)"|([\[\]]|[^\s\[\]"]+)|("))')
_ENTITY = re.compile(r"&(?:[a-zA-Z0-9]{1,32}|#[0-9]{1,7}|#x[0-9a-fA-F]{1,6});")


@dataclass
class Edge:
    """An edge between two vertex ids."""

    ends: tuple[str, str]
    attributes: Attributes
    directed: bool | None = None  # None stands for the graph's default


@dataclass
class GraphFile:
    """The vertices and edges of a file, before they get names and costs."""

    vertices: dict[str, Attributes] = field(default_factory=dict)  # by id
    edges: list[Edge] = field(default_factory=list)
    directed: bool = False


def read_graph_file(source: Source) -> GraphFile:
    text = source.text(encoding=_declared_encoding(source))
    return _GraphMl(source).read(text) if text.lstrip().startswith("<") else _gml(source, text)


def _declared_encoding(source: Source) -> str | None:
    """Return the encoding that the XML declaration names, or None to detect it.

    A byte order mark overrides the declaration. If it names Unicode or ASCII, detection is safer.
    """
    head = next(source.chunks(), b"")
    if wide_encoding(head) or not (match := _DECLARED.match(head)):
        return None
    try:
        name = codecs.lookup(match[1].decode()).name
    except LookupError:
        raise source.error(f"{match[1].decode()!r} is not a known text encoding", 1) from None
    # Editors often save as UTF-8 without updating this declaration. Detection reads both.
    if name == "iso8859-1":
        return None
    return None if name.startswith("utf") or name == "ascii" else name


class _GraphMl:
    """A streaming parser for the first graph in a GraphML document."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._parsed = GraphFile()
        self._keys: dict[str, str] = {}  # the name for each id
        self._defaults: dict[str, Attributes] = {"node": {}, "edge": {}}
        # The open elements: tag, XML attributes, and the data collected for a vertex or an edge.
        self._open: list[tuple[str, dict[str, str], Attributes]] = []
        self._text: list[str] = []
        self._graphs = 0
        self._parser = parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = lambda text: self._text.append(text)
        parser.EntityDeclHandler = lambda *_: self._refuse("it declares entities of its own")

    def read(self, text: str) -> GraphFile:
        # The text is already decoded, so drop its declaration, but keep the line numbers.
        blanked = re.sub(r"^\s*<\?xml[^>]*>", lambda match: "\n" * match[0].count("\n"), text)
        try:
            self._parser.Parse(blanked, True)
        except expat.ExpatError as error:
            raise self._source.error(
                f"not readable as GraphML: {expat.ErrorString(error.code)}", error.lineno
            ) from None
        if not self._graphs:
            self._refuse("it has no graph")
        parsed = self._parsed
        for edge in parsed.edges:
            edge.attributes = self._defaults["edge"] | edge.attributes
            for end in edge.ends:
                parsed.vertices.setdefault(end, {})
        parsed.vertices = {
            id_: self._defaults["node"] | own for id_, own in parsed.vertices.items()
        }
        return parsed

    def _start(self, tag: str, given: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]  # without its namespace prefix
        own = Attributes()
        self._text = []
        if len(self._open) >= MAX_DEPTH:
            self._refuse(_TOO_DEEP)
        for name in {"node": ["id"], "edge": ["source", "target"], "key": ["id"]}.get(tag, []):
            if name not in given:
                self._refuse(f"a {tag} has no {name}")
        if tag == "key":
            self._keys[given["id"]] = given.get("attr.name", given["id"]).lower()
        elif tag == "graph" and len(self._open) <= 1:
            self._graphs += 1
            if self._graphs == 1 and given.get("edgedefault") == "directed":
                self._parsed.directed = True
        elif tag == "node" and self._graphs == 1:
            own = self._parsed.vertices.setdefault(given["id"], own)
        elif tag == "edge" and self._graphs == 1:
            directed = {"true": True, "false": False}.get(given.get("directed", ""))
            self._parsed.edges.append(Edge((given["source"], given["target"]), own, directed))
        self._open.append((tag, given, own))

    def _end(self, _: str) -> None:
        tag, given, _own = self._open.pop()
        text = "".join(self._text).strip()
        self._text = []
        if not self._open or not text:
            return
        parent, parents_given, attributes = self._open[-1]
        if tag == "data":
            attributes[self._keys.get(given.get("key", ""), given.get("key", "").lower())] = text
        elif tag == "default" and parent == "key":
            for kind, defaults in self._defaults.items():
                if parents_given.get("for", "all") in (kind, "all"):
                    defaults[self._keys[parents_given["id"]]] = text
        elif tag == "NodeLabel":  # yEd writes a vertex's label here.
            open_nodes = [own for name, _, own in self._open if name == "node"]
            if open_nodes:
                open_nodes[-1].setdefault("label", text)

    def _refuse(self, cause: str) -> None:
        raise self._source.error(
            f"not readable as GraphML: {cause}", self._parser.CurrentLineNumber
        )


def _gml(source: Source, text: str) -> GraphFile:
    graph = next((value for key, value in _gml_tree(source, text) if key == "graph"), None)
    if not isinstance(graph, list):
        raise source.error("not readable as GraphML or GML: it has no graph")
    parsed = GraphFile(directed=dict(graph).get("directed", "0") != "0")
    for key, value in graph:
        if key in ("node", "edge") and isinstance(value, list):
            own = {name: item for name, item in reversed(value) if isinstance(item, str)}
            if key == "edge":
                parsed.edges.append(Edge((own.get("source", ""), own.get("target", "")), own))
            elif "id" not in own or parsed.vertices.setdefault(own["id"], own) is not own:
                raise source.error(
                    f"not readable as GML: a node has no id of its own: {own.get('id', '')[:40]}"
                )
    for edge in parsed.edges:
        for end in edge.ends:
            if end not in parsed.vertices:
                raise source.error(
                    f"not readable as GML: an edge ends at {end[:40]!r}, which is no node's id"
                )
    return parsed


def _gml_tree(source: Source, text: str) -> list[tuple[str, Any]]:
    """Return (key, value) pairs. A value is text, numbers too, or a list of such pairs."""
    stack: list[list[tuple[str, Any]]] = [[]]
    key = None  # one that still waits for its value
    cause = None
    at = 0
    while cause is None and (match := _GML_TOKEN.match(text, at)):
        quoted, word, unclosed = match.groups()
        at = match.end()
        if unclosed:
            cause = "a quote is not closed"
        elif quoted is None and word is None:
            continue
        elif key is None and word == "]" and len(stack) > 1:
            stack.pop()
        elif key is None and word is not None and word not in "[]":
            key = word.lower()
        elif key is None or word == "]":
            cause = "a key or a value is missing"
        elif word == "[":
            stack.append([])
            stack[-2].append((key, stack[-1]))
            key = None
            if len(stack) > MAX_DEPTH:
                cause = _TOO_DEEP
        else:
            stack[-1].append((key, word or _ENTITY.sub(lambda m: html.unescape(m[0]), quoted)))
            key = None
    if cause or key or len(stack) > 1:
        raise source.error(
            f"not readable as GraphML or GML: {cause or 'it is cut short'}",
            1 + text.count("\n", 0, at),
        )
    return stack[0]
