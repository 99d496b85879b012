"""How far the simulation of PSEPHOS stretches."""

from benchmarks.measure import measure
from support.processes import COMMAND


def users(lab):
    runs = []
    for count in (100, 1000):
        file = lab.scenario(
            "protocol = 'psephos'\npsephos = { duration = 100, alpha = 0.1, contacts = [[5]] }\n"
            "demand = { zipf = 0.8, objects = 1000 }\n"
            f"nodes = [{{ name = 'u', count = {count}, capacity = 10, access_rate = 0.2 }}]"
        )
        runs.append(measure(*COMMAND, "run", file, "--simulate"))
    few, many = runs
    print(f"100 users {few}; 1,000 users {many}: {many.seconds / few.seconds:.1f} times")
