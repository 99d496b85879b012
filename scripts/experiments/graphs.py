"""The graph game on three networks (Ma, Yeh and Huang)."""

import itertools
from concurrent.futures import ProcessPoolExecutor

import networkx as nx
import numpy as np
import topohub
from matplotlib import pyplot

import equicache

TRIALS = 10
NETWORKS = {"Abilene": 10, "GEANT": 20, "grid": 16}  # and the number of objects in each
CAPACITIES, ADDED = (1, 2, 3, 4, 5), (0, 2, 4, 6, 8, 10)
# A panel's curves: the label of each, and its arguments to `trial`.
BY_DEMAND = {"unequal demand": {}, "equal demand": {"equal": True}}
BY_IDLE = {f"{n} idle": {"idle": n} for n in (0, 3, 6)}
BY_CAPACITY = {f"capacity {c}": {"capacity": c} for c in (1, 3)}


def links_of(network, random):
    """Abilene has its link lengths; the others get costs from 1 to 100, as in the paper."""
    if network == "grid":
        edges = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)).edges
        return [[str(a), str(b), random.uniform(1, 100)] for a, b in edges]
    edges = topohub.get("topozoo/Abilene" if network == "Abilene" else "sndlib/geant")["edges"]
    return [
        [
            str(e["source"]),
            str(e["target"]),
            e["dist"] if network == "Abilene" else random.uniform(1, 100),
        ]
        for e in edges
    ]


def trial(network, seed, capacity=2, equal=False, idle=0, added=0, sized=False):
    """Return the gain at the equilibrium, its upper bound, and whether the game settled."""
    random = np.random.RandomState(seed)
    objects = NETWORKS[network]
    links = links_of(network, random)
    vertices = sorted({vertex for link in links for vertex in link[:2]}, key=int)
    rates = random.uniform(0, 10, (len(vertices), objects))
    if equal:
        rates[:] = rates.mean(axis=0)
    rates[random.permutation(len(vertices))[:idle]] = 0
    for number, at in enumerate(random.permutation(len(links))[:added]):  # halfway along a link
        a, b, cost = links[at]
        links[at] = [a, f"x{number}", cost / 2]
        links.append([f"x{number}", b, cost / 2])
    servers = {"0": ["*"]}
    if not sized:  # A second server has the last 40% of the objects.
        servers["1"] = [str(i) for i in range(objects * 6 // 10, objects)]
    names = [*vertices, *(f"x{number}" for number in range(added))]
    nodes = [
        {"name": name, "capacity": f"{10 * capacity}B" if sized else capacity} for name in names
    ]
    rows = [
        (v, i, rate, 2 * (1 + i % 10))
        for v, own in zip(vertices, rates, strict=True)
        for i, rate in enumerate(own)
    ]
    given = {"protocol": "graph", "graph": {"links": links, "servers": servers}, "nodes": nodes}
    result = equicache.simulate(equicache.load_scenario(given, demand=rows))
    return result.gain, result.gain_bound, result.settled


def draw(path, networks, panels, size):
    """Draw a row of panels for each network, and print each curve's gain over its bound."""
    figure, grid = pyplot.subplots(len(networks), len(panels), figsize=size)
    outcomes = []
    with ProcessPoolExecutor() as pool:
        for (network, (title, parameter, values, curves)), axes in zip(
            itertools.product(networks, panels), grid.flat, strict=True
        ):
            for number, (label, settings) in enumerate(curves.items()):
                runs = [
                    [
                        pool.submit(trial, network, s, **settings | {parameter: v})
                        for s in range(TRIALS)
                    ]
                    for v in values
                ]
                gain, bound, settled = np.array([[run.result() for run in row] for row in runs]).T
                outcomes += list(settled.flat)
                ratio = gain / bound
                lines = [(gain, "-"), (bound, "--")] if title.startswith("gain") else [(ratio, "-")]
                for data, style in lines:
                    name = label if style == "-" else None
                    axes.errorbar(
                        values,
                        data.mean(0),
                        data.std(0),
                        ls=style,
                        c=f"C{number}",
                        capsize=2,
                        label=name,
                    )
                points = ", ".join(f"{mean:.3f}" for mean in ratio.mean(0))
                print(f"{network}, {title}, {label}: {points}", flush=True)
            ylabel = "gain" if title.startswith("gain") else "gain / bound"
            axes.set(title=f"{network}: {title}", xlabel=parameter, ylabel=ylabel, xticks=values)
            axes.legend()
    print(f"{sum(outcomes):.0f} of {len(outcomes)} games settled")
    figure.savefig(path)


def with_sizes(curves):
    return {label: settings | {"sized": True} for label, settings in curves.items()}


def ma(folder):
    """Ma, Yeh and Huang, Figures 10 to 22: gain at the equilibrium over its bound"""
    panels = [
        ("gain (solid) and bound (dashed)", "capacity", CAPACITIES, BY_DEMAND),
        ("nodes without demand", "capacity", CAPACITIES, BY_IDLE),
        ("added caches", "added", ADDED, BY_CAPACITY),
        ("unequal sizes", "capacity", CAPACITIES, with_sizes(BY_DEMAND)),
    ]
    draw(folder / "graphs.png", NETWORKS, panels, (13, 8))


def unequal_sizes(folder):
    """Ma, Yeh and Huang, Figures 23 to 25: the same with unequal sizes, on Abilene"""
    panels = [
        ("gain (solid) and bound (dashed)", "capacity", CAPACITIES, with_sizes(BY_IDLE)),
        ("nodes without demand", "capacity", CAPACITIES, with_sizes(BY_IDLE)),
        ("added caches", "added", ADDED, with_sizes(BY_CAPACITY)),
    ]
    draw(folder / "graphs-sizes.png", ["Abilene"], panels, (11, 3.2))
