"""How far the simulation of PSEPHOS stretches."""

from benchmarks.measure import measure
from support.processes import COMMAND


def users(lab):
    for objects in (1000, 10_000):
        file = lab.scenario(
            "protocol = 'psephos'\npsephos = { duration = 100, alpha = 0.1, contacts = [[5]] }\n"
            f"demand = {{ zipf = 0.8, objects = {objects} }}\n"
            "nodes = [{ name = 'u', count = 1000, capacity = 10, access_rate = 0.2 }]"
        )
        print(
            f"1,000 users, {objects:,} objects, 250,000 contacts: {measure(*COMMAND, 'run', file, '--simulate')}"
        )
