"""Small games, solved by the papers' definitions and by brute force."""

import itertools
import math
import random
from dataclasses import dataclass, field

import numpy as np

from equicache import Scenario
from equicache._model.arrays import fingerprint
from equicache._model.demand import Demand
from equicache._model.rules import Costs, Entry, Rules, SummaryRules, TslsRules
from equicache._model.setup import Setup


@dataclass
class Game:
    """A replication game in plain dicts, with simple reference solvers."""

    rates: dict  # node -> object -> rate
    capacity: dict
    costs: tuple = (0, 1, 10)
    k: int | None = None
    turns: str = "hybrid"
    sizes: dict | None = None
    own_costs: dict = field(default_factory=dict)  # (node, object) -> three costs
    permanent: dict = field(default_factory=dict)
    blacklist: dict = field(default_factory=dict)
    per: str = "request"
    in_objects: bool = False  # whether the capacity counts objects, even if they have sizes
    pact: bool = False

    def entry(self, node):
        fixed, blacklisted = self.permanent.get(node, ()), self.blacklist.get(node, ())
        in_bytes = bool(self.sizes) and not self.in_objects
        return Entry(node, node, self.capacity[node], in_bytes, fixed, blacklisted)

    def demand(self, node):
        names = list(self.rates[node])
        costs = np.array([self.prices(node, name) for name in names], dtype=float).reshape(-1, 3)
        return Demand(
            names,
            np.array([self.rates[node][name] for name in names], dtype=float),
            np.array([self.sizes[name] for name in names], dtype=np.int64) if self.sizes else None,
            costs=costs.T.copy() if self.own_costs else None,
        )

    def rules(self, codec="bloom", rate=0.01):
        summary, tsls = SummaryRules(codec, rate), TslsRules(self.k, self.turns, self.pact)
        return Rules(costs=Costs(*map(float, self.costs), self.per), summary=summary, tsls=tsls)

    def setup(self, codec="bloom", rate=0.01):
        entries = tuple(map(self.entry, self.rates))
        return Setup(self.rules(codec, rate), entries, {n: self.demand(n) for n in self.rates})

    def scenario(self, codec="bloom", rate=0.01):
        return Scenario(self.setup(codec, rate))

    def prices(self, node, name):
        return self.own_costs.get((node, name), self.costs)

    def units(self, name):
        return self.sizes[name] if self.per == "byte" else 1

    def cost(self, node, own, others):
        total = 0
        for name, rate in self.rates[node].items():
            local, remote, origin = self.prices(node, name)
            if name in own:
                price = local
            elif name in others:
                price = remote
            else:
                price = origin
            total += rate * self.units(name) * price
        return total

    def value(self, node, name, others):
        local, remote, origin = self.prices(node, name)
        return self.rates[node].get(name, 0) * ((remote if name in others else origin) - local)

    def choices(self, node):
        fixed = set(self.permanent.get(node, ()))
        free = sorted(set(self.rates[node]) - fixed - set(self.blacklist.get(node, ())))
        for count in range(len(free) + 1):
            for extra in itertools.combinations(free, count):
                if self.space(fixed | set(extra)) <= self.capacity[node]:
                    yield fixed | set(extra)

    def space(self, objects):
        return (
            sum(self.sizes[name] for name in objects)
            if self.sizes and not self.in_objects
            else len(objects)
        )

    def brute_force(self, node, others):
        return min(self.cost(node, choice, others) for choice in self.choices(node))

    def least_cost(self, node, others):
        """By sorting, for games with unit sizes that are too large to enumerate."""
        fixed = set(self.permanent.get(node, ()))
        free = set(self.rates[node]) - fixed - set(self.blacklist.get(node, ()))
        ranked = sorted(free, key=lambda name: -self.value(node, name, others))
        return self.cost(node, fixed | set(ranked[: self.capacity[node] - len(fixed)]), others)

    def assert_equilibrium(self, placements):
        for node, own in placements.items():
            others = elsewhere(placements, node)
            cost = self.cost(node, set(own), others)
            assert len(own) == len(set(own)) <= self.capacity[node], node
            assert cost <= self.least_cost(node, others) * (1 + 1e-7) + 1e-12, f"{node} would move"
            assert cost <= self.least_cost(node, set()) * (1 + 1e-7) + 1e-12, (
                f"{node} is mistreated"
            )

    def order(self):
        def merit(node):
            capacity, rate = self.capacity[node], math.fsum(self.rates[node].values())
            return round({"capacity": capacity, "rate": rate}.get(self.turns, capacity * rate), 8)

        return sorted(self.rates, key=lambda node: (merit(node), node))

    def tsls(self):
        """Complete-information TSLS(k), one swap at a time. Returns the start and the end."""
        rank, held = {}, {}
        for node in self.rates:
            fixed = set(self.permanent.get(node, ()))
            free = set(self.rates[node]) - fixed - set(self.blacklist.get(node, ()))
            free = [name for name in free if self.value(node, name, ()) > 0]
            rank[node] = sorted(free, key=lambda o: (-self.value(node, o, ()), fingerprint(o)))
            held[node] = fixed | set(rank[node][: self.capacity[node] - len(fixed)])
        start = {node: set(own) for node, own in held.items()}
        moved = True
        while moved:
            moved = False
            for node in self.order():
                others = elsewhere(held, node)
                ranked = sorted(rank[node], key=lambda name: -self.value(node, name, others))
                outside = [name for name in ranked if name not in held[node]]
                inside = [name for name in reversed(ranked) if name in held[node]]
                for new, old in list(zip(outside, inside, strict=False))[: self.k]:
                    if self.value(node, new, others) > self.value(node, old, others) * (1 + 1e-9):
                        held[node] ^= {new, old}
                        moved = True
        return start, held


def elsewhere(placements, node):
    return {name for other, held in placements.items() if other != node for name in held}


def placements(result):
    return {name: set(node.placement) for name, node in result.nodes.items()}


def random_game(seed, nodes=(1, 6), objects=(1, 200), capacity=(0, 60), **settings):
    rng = random.Random(seed)
    catalogue = [f"/o{i}" for i in range(rng.randint(*objects))]
    ties = rng.random() < 0.4
    rates = {}
    for number in range(rng.randint(*nodes)):
        wanted = [(i, name) for i, name in enumerate(catalogue, 1) if rng.random() < 0.85]
        drawn = {name: 60 * rng.lognormvariate(0, 0.5) / i**0.6 for i, name in wanted}
        rates[f"n{number}"] = {name: round(rate) if ties else rate for name, rate in drawn.items()}
    defaults = {
        "costs": rng.choice([(0, 1, 10), (0, 1, 2), (1, 2, 30), (0, 0, 5), (0, 5, 5)]),
        "turns": rng.choice(["hybrid", "capacity", "rate"]),
    }
    return Game(rates, {node: rng.randint(*capacity) for node in rates}, **defaults | settings)


def unequal_game(seed, **settings):
    """Three to eight members that differ in capacity, in traffic and in taste."""
    rng = np.random.default_rng([seed, 14])
    objects = rng.choice([200, 400, 800])
    noise = rng.choice([0.3, 0.6, 1, 1.5])
    slope = rng.uniform(0.6, 1.1)
    rates, capacity = {}, {}
    for node in (f"n{number}" for number in range(rng.integers(3, 9))):
        own = np.arange(1, objects + 1) ** -slope * rng.lognormal(0, noise, objects)
        own *= 1000 * rng.lognormal(0, 0.9) / own.sum()
        rates[node] = {f"/o{number}": rate for number, rate in enumerate(own.tolist())}
        capacity[node] = int(rng.integers(5, objects // 8))
    defaults = {"costs": [(0, 1, 10), (0, 1, 10), (0, 1, 4), (0, 3, 10)][seed % 4]}
    return Game(rates, capacity, **defaults | settings)


def applied(steps):
    """Yield each step that has objects, with all placements before and after it."""
    held = {}
    for step in steps:
        if step.phase != "DT":
            own = held.get(step.node, set())
            assert own >= set(step.evicted) and not own & set(step.inserted)
            after = held | {step.node: own - set(step.evicted) | set(step.inserted)}
            yield step, held, after
            held = after
