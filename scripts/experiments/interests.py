"""Interest groups of devices (Guo, Duan and Zhang)."""

import numpy as np
from matplotlib import pyplot

import equicache

# The paper's utilities without cooperation: for the groups of Figure 8, and those of Figure 6.
PRINTED, PRINTED_PAIR = (0.2281, 0.2993, 0.3850), (0.2189, 0.2173)


def solved(densities, cooperation, files=100, slots=None, unselfish=()):
    """Each group's taste is a random permutation of the first's."""
    random, popularity = np.random.RandomState(0), np.arange(1, files + 1) ** -0.9
    tastes = [popularity, *(random.permutation(popularity) for _ in densities[1:])]
    nodes = [
        {"name": f"g{k}", "density": density, "unselfish": k in unselfish}
        for k, density in enumerate(densities)
    ]
    given = {"protocol": "d2d", "d2d": {"cooperation": cooperation, "slots": slots}, "nodes": nodes}
    return equicache.simulate(equicache.load_scenario(given, demand=np.array(tastes)))


def utilities(result):
    return [group.utility for group in result.nodes.values()]


def shown(values):
    return ", ".join(f"{value:.4f}" for value in values)


def region(folder):
    """Guo et al., Figure 6: the utilities of two groups"""
    figure, axes = pyplot.subplots(figsize=(5, 4.2))
    results = {name: solved([0.05, 0.05], name) for name in ("full", "partial", "none")}
    boundary = [[*point.values()] for point in results["full"].pareto]
    axes.plot(*np.array(boundary).T, color="black", label="Pareto boundary")
    for name, result in results.items():
        axes.plot(*utilities(result), "o", label=f"cooperation: {name}")
        print(f"{name}: {shown(utilities(result))}")
    axes.set(xlabel="utility of group 1", ylabel="utility of group 2")
    axes.legend()
    figure.savefig(folder / "d2d.png")


def printed(folder):
    """Guo et al., Figure 8: three groups by Theorem 2.1 (and as moving devices)"""
    print(f"printed, none: {shown(PRINTED)}")
    for files, cooperation in ((30, "none"), (100, "none"), (100, "partial"), (100, "full")):
        result = solved([0.01, 0.03, 0.06], cooperation, files, slots=300)
        simulated = [group.utility_simulated for group in result.nodes.values()]
        print(f"{files} files, {cooperation}: {shown(utilities(result))} ({shown(simulated)})")


def catalogues(folder):
    """Guo et al., Figure 6: two groups without cooperation, by the number of files"""
    print(f"printed: {shown(PRINTED_PAIR)}")
    for files in (30, 100, 200):
        print(f"{files} files: {shown(utilities(solved([0.05, 0.05], 'none', files)))}")


def unselfish(folder):
    """Guo et al., Figure 5: both groups unselfish, then only the second"""
    for first in (0.02, 0.05, 0.08):
        pairs = (solved([first, 0.1 - first], "partial", unselfish=who) for who in ((0, 1), (1,)))
        print(f"density {first}: " + "; ".join(shown(utilities(result)) for result in pairs))
