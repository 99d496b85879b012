"""Small games on graphs, with routes and costs worked out by networkx."""

import itertools
import random

import networkx as nx

import equicache


def load(graph, rates, capacity, sizes=None, **more):
    rows = [(n, o, r, (sizes or {}).get(o)) for n, own in rates.items() for o, r in own.items()]
    nodes = [{"name": n, "capacity": f"{c}B" if sizes else c} for n, c in capacity.items()]
    given = {"protocol": "graph", "graph": graph, "nodes": nodes}
    return equicache.load_scenario(given | more, demand=rows)


class RandomGraph:
    """A connected graph whose costs differ each way, with routes found by networkx."""

    def __init__(self, seed, vertices=6, objects=4, capacity=2, tree=False, servers=2):
        rng = random.Random(seed)
        names = [f"v{i}" for i in range(vertices)]
        pairs = {(names[rng.randrange(i)], names[i]) for i in range(1, vertices)}
        pairs |= {tuple(sorted(rng.sample(names, 2))) for _ in range(0 if tree else 3)}
        self.links = [
            [*pair, rng.uniform(1, 20)] for a, b in sorted(pairs) for pair in ((a, b), (b, a))
        ]
        self.network = nx.DiGraph([(a, b, {"weight": cost}) for a, b, cost in self.links])
        homes = rng.sample(names, servers)
        self.servers = {f"o{i}": rng.sample(homes, rng.randint(1, servers)) for i in range(objects)}
        self.capacity = {name: rng.randint(0, capacity) for name in rng.sample(names, vertices - 2)}
        self.rates = {n: {o: rng.uniform(0, 10) for o in self.servers} for n in self.capacity}
        self.paths = {
            (n, o): min(
                (nx.single_source_dijkstra(self.network, n, s) for s in homes), key=lambda f: f[0]
            )[1]
            for n in self.capacity
            for o, homes in self.servers.items()
        }

    def section(self, **more):
        homes = {v for homes in self.servers.values() for v in homes}
        servers = {v: [o for o, at in self.servers.items() if v in at] for v in homes}
        return {"links": self.links, "servers": servers} | more

    def cost(self, node, held):
        total = 0
        for name, rate in self.rates[node].items():
            for here, there in itertools.pairwise(self.paths[node, name]):
                if name in held.get(here, ()):
                    break
                total += rate * self.network[here][there]["weight"]
        return total

    def choices(self, node):
        return list(itertools.combinations(self.servers, self.capacity[node]))

    def gain(self, held):
        return sum(self.cost(node, {}) - self.cost(node, held) for node in self.capacity)

    def has_loop(self):
        used = nx.DiGraph(
            [link for path in self.paths.values() for link in itertools.pairwise(path)]
        )
        return any(len(cycle) > 2 for cycle in nx.simple_cycles(used))
