"""The replication game (Laoutaris et al., and Deli and Stavrakakis)."""

import csv
import itertools

import numpy as np
from matplotlib import pyplot

import equicache
from equicache._protocols.game import GameInputs
from experiments import CASES
from experiments.instant import negotiate


def spans(placement):
    """Write numbered objects as ranges, such as "1-7, 50"."""
    runs = []
    for number in sorted(map(int, placement)):
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def laoutaris(folder):
    """Laoutaris et al., Table 2 and Figure 2"""
    gains = {}
    for rate in range(1, 11):
        nodes = [{"name": "v1", "capacity": 40}, {"name": "v2", "capacity": 40, "rate": rate}]
        given = {"costs": {"origin": 2}, "demand": {"zipf": 0.8, "objects": 100}, "nodes": nodes}
        found = equicache.compare(equicache.load_scenario(given)).strategies
        fair = equicache.simulate(equicache.load_scenario(given | {"tsls": {"k": 1}}))
        rows = {
            "GL": found["greedy-local"],
            "SO": found["social-optimum"],
            "EQ": found["equilibrium"],
            "EQ, k = 1": fair,
        }
        for label, outcome in rows.items():
            if label == "SO" or rate == 1:
                print(
                    f"{label}, rate {rate}: "
                    + " | ".join(spans(n.placement) for n in outcome.nodes.values())
                )
            for name, total in (("v1", 1), ("v2", rate)):
                gains.setdefault((name, label), []).append(2 - outcome.nodes[name].cost / total)
    figure, axes = pyplot.subplots(figsize=(7, 3.8))
    for (name, label), values in gains.items():
        colour = f"C{list(rows).index(label)}"
        axes.plot(
            range(1, 11),
            values,
            "-" if name == "v1" else "--",
            color=colour,
            label=f"{name}, {label}",
        )
    axes.set(xlabel="request rate of v2", ylabel="gain per request")
    figure.legend(loc="outside right center")
    figure.savefig(folder / "laoutaris.png")


def orders(folder):
    """Laoutaris et al., Section 4: an equilibrium for each order of four equal nodes"""
    costs, found = [], set()
    for order in itertools.permutations("abcd"):
        nodes = [{"name": name, "capacity": 40} for name in "abcd"]
        given = {"demand": {"zipf": 0.8, "objects": 400}, "nodes": nodes, "tsls": {"turns": order}}
        result = equicache.simulate(equicache.load_scenario(given, costs=(0, 1, 2)))
        assert result.equilibrium
        found.add(tuple(frozenset(node.placement) for node in result.nodes.values()))
        costs.append([result.nodes[name].cost for name in order])
    print(f"{len(found)} different equilibria; cost by turn: {np.mean(costs, axis=0).round(4)}")


def deli(folder):
    """Deli and Stavrakakis, Tables I and II"""
    subjective = equicache.simulate(equicache.load_scenario(CASES / "subjective.toml"))
    rows = [row[:3] for row in csv.reader((CASES / "subjective.csv").read_text().splitlines()[1:])]
    plain = equicache.load_scenario(CASES / "subjective.toml", demand=rows)
    objective = equicache.simulate(plain)
    setup = plain._setup
    start = [*"1234567", "50"]  # the greedy placement under the subjective costs
    all_inputs = [GameInputs(entry, setup.demand(entry.name)) for entry in setup.entries]
    warm = negotiate(setup.rules, all_inputs, dict.fromkeys(subjective.nodes, start))
    print("node | subjective | cost alone | cost | objective | objective from 1-7, 50")
    for name, node in subjective.nodes.items():
        cells = [spans(node.placement), f"{node.cost_alone:.4f}", f"{node.cost:.4f}"]
        print(" | ".join([name, *cells, spans(objective.nodes[name].placement), spans(warm[name])]))


def unlike_group(step, shift):
    """Eq. (26) and (27): the nodes' rates and weights. The shift goes round in a circle."""
    ranks = np.arange(1, 51)
    rates = np.array([np.roll(ranks ** -(1.0 + (n - 2) * step), n * shift) for n in range(5)])
    rates /= rates.sum(axis=1, keepdims=True)
    return rates, 10 * np.hstack([rates[:, :45], rates[:, 4::-1]])


def four_costs(rates, weights):
    def solved(worth):
        names = [f"n{n}" for n in range(5)]
        given = {"nodes": [{"name": n, "capacity": 8} for n in names], "tsls": {"turns": names}}
        scenario = equicache.load_scenario(given, demand=worth, costs=(0, 5, 20))
        return equicache.simulate(scenario).nodes.values()

    aware, unaware = solved(rates * weights), solved(rates * weights.mean())
    held = np.array([np.isin(np.arange(1, 51), [*map(int, n.placement)]) for n in unaware])
    prices = np.where(held, 0, np.where(held.any(axis=0), 5, 20))
    return {
        "each alone": sum(node.cost_alone for node in aware),
        "equilibrium": sum(node.cost for node in aware),
        "weights ignored: true cost": (rates * weights * prices).sum(),
        "weights ignored: cost at the mean weight": sum(node.cost for node in unaware),
    }


def dissimilar(folder):
    """Deli and Stavrakakis, Figure 1: the group's cost, by the exponents' step p and the shift k"""
    steps, shifts = (0, 0.1, 0.2), range(4)
    figure, panels = pyplot.subplots(1, 3, figsize=(8.5, 3.6), sharey=True)
    for step, axes in zip(steps, panels, strict=True):
        found = [four_costs(*unlike_group(step, shift)) for shift in shifts]
        for shift, costs in zip(shifts, found, strict=True):
            print(f"p {step}, k {shift}: " + "; ".join(f"{n} {c:.3f}" for n, c in costs.items()))
        for name in found[0]:
            axes.plot(shifts, [costs[name] for costs in found], "o-", label=None if step else name)
        axes.set(title=f"p = {step}", xlabel="shift k", xticks=shifts)
    panels[0].set(ylabel="cost of the group", ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(folder / "deli.png")
