"""A topology file's vertices and links, with their names and costs."""

import logging
import math
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from equicache._inputs.scenario.graph_files import Attributes, GraphFile, read_graph_file
from equicache._inputs.source import Source
from equicache._model.demand import MAX_VALUE
from equicache._model.link_costs import CostBasis
from equicache._model.rules import MAX_NAME_BYTES, name_problem
from equicache._model.wording import listed

log = logging.getLogger("equicache")

Position = tuple[float, float]  # latitude and longitude, in radians
_EARTH_RADIUS_KM = 6371.0
_LEAST_KM = 1.0  # the shortest link to a vertex whose position is estimated
_SWEEPS = 20  # rounds of averaging for those estimates


class Link(NamedTuple):
    """What one direction of a link costs, and where that figure comes from."""

    cost: float
    basis: CostBasis


Links = dict[tuple[str, str], Link]  # by (asker, asked)
UNMEASURED = Link(1.0, CostBasis.DEFAULT)


class Topology(NamedTuple):
    """A graph with the names and costs that the game uses."""

    vertices: list[str]
    links: Links  # one for each direction that the file gives
    renamed: dict[str, str]  # the new name for each label that cannot be a node's name


def read_topology(source: Source, mentioned: Collection[str]) -> Topology:
    """`mentioned` are the vertices that the scenario names."""
    return topology_of(source, read_graph_file(source), mentioned)


def topology_of(source: Source, parsed: GraphFile, mentioned: Collection[str] = ()) -> Topology:
    """Give the vertices their names, and the links their costs."""
    names, renamed = _names(source, parsed, mentioned)
    known = {id_: place for id_, own in parsed.vertices.items() if (place := _position(own))}
    weights = [_number(edge.attributes, "weight") for edge in parsed.edges]
    unweighted = [
        edge.ends for edge, weight in zip(parsed.edges, weights, strict=True) if weight is None
    ]
    placed = _place_the_rest(parsed, known) if unweighted else {}
    if guessed := {end for ends in unweighted for end in ends} & placed.keys():
        log.warning(
            "%s: %d vertices have no coordinates, and are placed among their neighbours: %s",
            source.label,
            len(guessed),
            listed(names[id_] for id_ in guessed),
        )
    places = known | placed
    links: Links = {}
    unmeasured = 0
    for edge, cost in zip(parsed.edges, weights, strict=True):
        a, b = edge.ends
        link = (names[a], names[b])
        if cost is not None and not 0 <= cost <= MAX_VALUE:
            what = "a negative cost" if cost < 0 else "a cost that is not a finite number"
            raise source.error(f"the link {link[0]!r} to {link[1]!r} has {what}: {cost}")
        if cost is not None:
            priced = Link(cost, CostBasis.GIVEN)
        elif a in known and b in known:
            priced = Link(_great_circle(known[a], known[b]), CostBasis.DISTANCE)
        elif a in places and b in places:
            priced = Link(max(_great_circle(places[a], places[b]), _LEAST_KM), CostBasis.ESTIMATE)
        else:
            unmeasured += 1
            priced = UNMEASURED
        if a == b:
            continue
        directed = parsed.directed if edge.directed is None else edge.directed
        for way in [link] if directed else [link, link[::-1]]:
            if way not in links or priced.cost < links[way].cost:  # Parallel links: the cheapest.
                links[way] = priced
    if 0 < unmeasured < len(weights):
        log.warning(
            "%s: %d links have neither a weight nor a length, and cost 1", source.label, unmeasured
        )
    return Topology(list(names.values()), links, renamed)


def _names(
    source: Source, parsed: GraphFile, mentioned: Collection[str]
) -> tuple[dict[str, str], dict[str, str]]:
    """Return a unique, valid name for each vertex id, and the labels that had to be changed."""
    vertices = parsed.vertices
    # Cytoscape and igraph write `name` in place of `label`. Use it, unless the scenario refers to
    # the vertices by their ids.
    fallback = "label" if any(name in vertices for name in mentioned) else "name"
    labels = {
        id_: own.get("label", own.get(fallback, id_)).strip() or id_
        for id_, own in vertices.items()
    }
    uses = Counter(labels.values())
    names = {id_: name if uses[name] == 1 else f"{name}-{id_}" for id_, name in labels.items()}
    taken = set(names.values())
    renamed: dict[str, str] = {}
    seen = set()
    for id_, name in names.items():
        if name_problem(name) or name in seen:
            clean = "".join(c if c.isprintable() else " " for c in re.sub("[/+#]", "-", name))
            stem = clean.encode()[: MAX_NAME_BYTES - 8].decode(errors="ignore").strip() or "vertex"
            options = (
                f"{stem}-{number}" if number > 1 else stem for number in range(1, len(taken) + 2)
            )
            names[id_] = next(option for option in options if option not in taken)
            taken.add(names[id_])
            if name not in seen:
                renamed[name] = names[id_]
        seen.add(name)
    if renamed:
        pairs = listed(f"{old[:60]!r} is {new!r}" for old, new in renamed.items())
        log.warning("%s: some labels cannot be a node's name, so %s", source.label, pairs)
    return names, renamed


def _place_the_rest(parsed: GraphFile, known: dict[str, Position]) -> dict[str, Position]:
    """Estimate each missing position as the centre of the vertex's neighbours.

    Its links then get plausible lengths. With a default cost they would be false short cuts.
    """
    neighbours: dict[str, list[str]] = {id_: [] for id_ in parsed.vertices}
    for a, b in (edge.ends for edge in parsed.edges):
        neighbours[a].append(b)
        neighbours[b].append(a)
    order, reached = list(known), set(known)
    for id_ in order:  # Breadth first from the known vertices; the list grows meanwhile.
        order += [other for other in dict.fromkeys(neighbours[id_]) if other not in reached]
        reached.update(neighbours[id_])
    points = {
        id_: np.array([math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)])
        for id_, (lat, lon) in known.items()
    }
    for id_ in order[len(known) :] * _SWEEPS:
        points[id_] = np.mean(
            [points[other] for other in neighbours[id_] if other in points], axis=0
        )
    unknown = {id_: points[id_].tolist() for id_ in order[len(known) :]}
    return {
        id_: (math.atan2(z, math.hypot(x, y)), math.atan2(y, x))
        for id_, (x, y, z) in unknown.items()
    }


def _number(attributes: Attributes, key: str) -> float | None:
    try:
        return float(attributes[key]) if key in attributes else None
    except ValueError:
        return math.nan


def _position(attributes: Attributes) -> Position | None:
    latitude, longitude = (_number(attributes, key) for key in ("latitude", "longitude"))
    if latitude is None or longitude is None or not math.isfinite(latitude + longitude):
        return None
    return math.radians(latitude), math.radians(longitude)


def _great_circle(a: Position, b: Position) -> float:
    (lat_a, lon_a), (lat_b, lon_b) = a, b
    across = math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    haversine = math.sin((lat_b - lat_a) / 2) ** 2 + across
    return 2 * _EARTH_RADIUS_KM * math.asin(math.sqrt(min(1.0, max(0.0, haversine))))
