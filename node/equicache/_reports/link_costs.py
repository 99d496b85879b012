"""What a page says about where a graph's link costs come from."""

from collections import Counter

from equicache._model.link_costs import CostBasis
from equicache._model.setup import Setup
from equicache._model.wording import listed

MADE_UP = (CostBasis.ESTIMATE, CostBasis.DEFAULT)
_WORDS = {
    CostBasis.GIVEN: "given in the scenario or its graph",
    CostBasis.DISTANCE: "the distance in km between the coordinates of the ends",
    CostBasis.ESTIMATE: "made up, by placing a vertex without coordinates among its neighbours",
    CostBasis.DEFAULT: "made up: 1, as there is neither a weight nor a distance",
}


def notes(setup: Setup) -> list[str]:
    """Return a sentence for each basis. A link counts once if both its ways have the same one."""
    links = {(min(ends), max(ends), basis) for ends, basis in setup.cost_bases.items()}
    counts = Counter(basis for _, _, basis in links)
    if len(counts) == 1:
        return [f"Each link's cost is {_WORDS[basis]}" for basis in counts]
    sentences = []
    for basis in filter(counts.__contains__, CostBasis):
        which = "1 link" if counts[basis] == 1 else f"{counts[basis]:,} links"
        if basis in MADE_UP:
            which += f" ({listed(f'{a} ↔ {b}' for a, b, own in links if own is basis)})"
        sentences.append(f"The cost of {which} is {_WORDS[basis]}")
    return sentences
