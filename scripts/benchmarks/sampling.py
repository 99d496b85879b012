"""`compare --sample`: its speed, its errors, and how often its margin holds."""

import json
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import equicache
from benchmarks.measure import measure
from support import APACHE, BLOG, BOSTON, NASA, SCARAB, SHOP, public_trace
from support.processes import COMMAND

# A trace, each node's capacity, and what is paid for; then the shares, each with its seeds.
SMALL = {0.5: 4, 0.2: 8, 0.05: 8}
CASES = [
    (SCARAB, 5000, "request", {0.1: 4, 0.03: 8, 0.01: 8}),
    (SHOP, 1000, "request", SMALL),
    (BOSTON, 500, "request", SMALL),
    (BLOG, 200, "request", SMALL),
    (NASA, 100, "request", SMALL),
    (APACHE, 100, "request", SMALL),
    (BOSTON, "8MiB", "request", SMALL),
    (BOSTON, "8MiB", "byte", SMALL),
    (NASA, "4MiB", "byte", SMALL),
]
FIRST_SEED = 100  # The margin's one constant was chosen on the seeds below 8.


def paid(comparison):
    return {name: own["cost_per_request"] for name, own in comparison["strategies"].items()}


def sampled(lab):
    given = [*COMMAND, "compare", public_trace(SCARAB), "--nodes", 8, "--capacity", 5000, "--json"]
    files = lab.folder / "exact.json", lab.folder / "sample.json"
    exact, sample = measure(*given, files[0]), measure(*given, files[1], "--sample", 0.1)
    true, found = (paid(json.loads(file.read_text())) for file in files)
    worst = max(true, key=lambda name: abs(found[name] / true[name] - 1))
    print(
        f"--sample 0.1: {sample}; exact: {exact}; {sample.seconds / exact.seconds:.3f} of the time. "
        f"The greatest error is {found[worst] / true[worst] - 1:+.1%}, for {worst}."
    )


def write_long_log(path, millions, objects):
    """Write independent requests from eight nodes, with rates in proportion to rank ** -0.9."""
    random = np.random.default_rng(0)
    popularity = (np.arange(1, objects + 1) ** -0.9).cumsum()
    with path.open("w") as file:
        file.write("node,object\n")
        for _ in range(millions):
            wanted = popularity.searchsorted(random.random(10**6) * popularity[-1]).tolist()
            nodes = random.integers(8, size=10**6).tolist()
            file.write("".join(map("n{},/objects/{}.html\n".format, nodes, wanted)))


def long_log(lab):
    log, saved = lab.folder / "requests.csv", lab.folder / "sample.json"
    for objects in (50_000, 5_000_000):
        write_long_log(log, 100, objects)
        demand = measure(*COMMAND, "demand", log)
        options = ["--capacity", objects // 50, "--sample", "auto", "--json", saved]
        sample = measure(*COMMAND, "compare", log, *options, family=True)
        found = json.loads(saved.read_text())
        print(
            f"{objects:,} objects: --sample auto {sample}; demand {demand}; "
            f"{sample.seconds / demand.seconds:.2f} of the time. "
            f"The share is {found['sample']}, and the margin {found['margin']:.1%}.",
            flush=True,
        )


def errors(case):
    """Return a row for each sample: its share, its margin, its greatest error, and more."""
    name, capacity, per, shares = case

    def compare(seed, **options):
        given = {"nodes": None if name == BOSTON else 8, "capacity": capacity, "cost_per": per}
        scenario = equicache.load_scenario(public_trace(name), seed=seed, **given)
        return equicache.compare(scenario, **options)

    true, rows = compare(0).strategies, []
    for share, seeds in shares.items():
        for seed in range(FIRST_SEED, FIRST_SEED + seeds):
            found = compare(seed, sample=share)
            off = [
                abs(true[name].cost_per_request / (own.cost_per_request or sys.float_info.min) - 1)
                for name, own in found.strategies.items()
            ]
            low, high = found.strategies["equicache"].saving_interval or (1, 0)
            saving = 1 - true["equicache"].cost / true[found.best_rival].cost
            covered = np.mean(np.array(off) <= found.margin)
            rows.append((share, found.margin, max(off), covered, low <= saving <= high))
    return np.array(rows)


def margins(lab):
    def line(label, rows):
        _, margin, worst, covered, saving = rows.T
        print(
            f"{label}: {len(rows)} samples; median margin {np.median(margin):.1%}, and greatest error "
            f"{np.median(worst):.1%}; covers {covered.mean():.1%} of the costs, all of them in "
            f"{np.mean(worst <= margin):.1%}, and the saving in {saving.mean():.1%}",
            flush=True,
        )

    for name, *_ in CASES:
        public_trace(name)  # Skip here, not in a worker.
    with ProcessPoolExecutor(2) as pool:
        found = list(pool.map(errors, CASES))
    for (name, capacity, per, shares), rows in zip(CASES, found, strict=True):
        for share in shares:
            line(f"{name}, {capacity}, per {per}, share {share}", rows[rows[:, 0] == share])
    rows = np.concatenate(found)
    line("all", rows)
    line("with a margin of at most 10%", rows[rows[:, 1] <= 0.1])
