"""How fast and how small a negotiation is."""

import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.measure import measure, race
from support import EXAMPLES
from support.processes import COMMAND, cli_json, held
from support.relay import publications

CENTRAL = [sys.executable, Path(__file__).with_name("central.py")]
URL_BYTES = 40  # a short URL and its length


def scenario(lab, nodes, objects, capacity, more=""):
    return lab.scenario(
        f"{more}\ndemand = {{ zipf = 0.8, objects = {objects}, noise = 0.5 }}\n"
        f"nodes = [{{ name = 'n', count = {nodes}, capacity = {capacity} }}]"
    )


def speed(lab):
    size, file = (32, 1_000_000, 10_000), lab.folder / "central.json"
    measure(*CENTRAL, *size, file)
    central = {
        name: set(map(str, objects)) for name, objects in json.loads(file.read_text()).items()
    }
    assert held(cli_json("run", scenario(lab, *size))) == central
    ours, theirs = race([*COMMAND, "run", scenario(lab, *size)], [*CENTRAL, *size])
    print(
        f"run {ours:.2f} s, central numpy {theirs:.2f} s: {ours / theirs:.2f} times; same placements"
    )


def wire_bytes(lab):
    nodes, objects, capacity = 16, 100_000, 2000
    broker, sent, results = lab.broker("mosquitto"), {}, {}
    for codec in ("exact", "bloom", "pybloom"):
        relay = lab.relay(broker)
        file = scenario(lab, nodes, objects, capacity, f"summary.codec = '{codec}'")
        results[codec] = result = cli_json("run", file, "--broker", relay.url)
        sent[codec] = sum(len(down) for _, down in relay.streams)
        payloads = sum(
            len(payload) for _, down in relay.streams for _, payload in publications(down)
        )
        assert held(result) == held(results["exact"])
        print(
            f"{codec}: the broker sent {sent[codec]:,} bytes, {sent[codec] / sent['exact']:.3f} of exact; "
            f"payloads {payloads:,} counted outside, {result['wire']['bytes_delivered']:,} reported"
        )
    listed = nodes * (nodes * capacity + 2 * sum(results["exact"]["moves"]))
    computed = {
        f"lists of {URL_BYTES}-byte URLs": sent["exact"] + listed * (URL_BYTES - 8),
        "all demand to a central solver, 16 bytes a row": nodes * (16 * objects + 8 * capacity),
    }
    for name, total in computed.items():
        print(f"{name} (computed): {total:,} bytes, {total / sent['exact']:.2f} of exact")


def distance(lab):
    url = lab.relay(lab.broker("mosquitto"), delay=0.1).url
    for capacity in (50, 1000):
        commands, saved = [], {codec: lab.folder / f"{codec}.json" for codec in ("bloom", "exact")}
        for codec, result in saved.items():
            file = scenario(lab, 12, 100_000, capacity, f"summary.codec = '{codec}'")
            file = file.rename(file.with_stem(codec))
            commands.append([*COMMAND, "run", file, "--broker", url, "--json", result])
        seconds = race(*commands)
        bloom, exact = (json.loads(result.read_text()) for result in saved.values())
        assert held(bloom) == held(exact)
        print(
            f"capacity {capacity}: bloom {seconds[0]:.1f} s, exact {seconds[1]:.1f} s: {seconds[0] / seconds[1]:.2f} times, "
            f"with {bloom['wire']['bytes_delivered'] / exact['wire']['bytes_delivered']:.2f} of the bytes"
        )


def turns(lab):
    per_swap = []
    for objects in (100_000, 1_000_000):
        saved = lab.folder / "result.json"
        start = measure(*COMMAND, "run", scenario(lab, 4, objects, 10_000), "--simulate").seconds
        file = scenario(lab, 4, objects, 10_000, "tsls.k = 1")
        seconds = measure(*COMMAND, "run", file, "--simulate", "--json", saved).seconds
        moves = json.loads(saved.read_text())["moves"]
        per_swap.append((seconds - start) / sum(moves))
        print(
            f"{objects:,} objects: {len(moves):,} rounds, {1e6 * per_swap[-1]:.0f} µs a turn simulated"
        )
    print(f"the last over MQTT: {measure(*COMMAND, 'run', file).seconds:.0f} s")
    print(f"ten times the catalogue: {per_swap[1] / per_swap[0]:.2f} times the cost of a turn")


def demo(lab):
    run = [*COMMAND, "run", EXAMPLES / "access.log.gz", "--nodes", 8, "--capacity", 50]
    ours, floor = race(run, [sys.executable, "-c", "import numpy, aiomqtt"], repeats=5)
    print(
        f"demo {ours:.2f} s: {ours / floor:.1f} times importing numpy and aiomqtt ({floor:.2f} s)"
    )


def growth(lab):
    base = np.array([8, 500_000, 2000])
    first = measure(*COMMAND, "run", scenario(lab, *base), family=True)
    print(f"8 nodes, 500,000 objects, capacity 2,000: {first}")
    for name, factor in zip(
        ("nodes", "objects", "capacity"), 1 + 9 * np.eye(3, dtype=int), strict=True
    ):
        grown = measure(*COMMAND, "run", scenario(lab, *base * factor), family=True)
        print(
            f"ten times the {name}: {grown.seconds / first.seconds:.1f} times the time, "
            f"{grown.megabytes / first.megabytes:.1f} times the memory ({grown})"
        )


def crowd(lab):
    url = lab.broker("mosquitto").url
    for how, counts in ((["--broker", url], (13, 128)), (["--simulate"], (100, 1000))):
        few, many = (
            measure(*COMMAND, "run", scenario(lab, n, 20_000, 20), *how, family=True)
            for n in counts
        )
        print(
            f"{how[0]}: {counts[0]} nodes {few}; {counts[1]} nodes {many}: {many.seconds / few.seconds:.1f} times"
        )
