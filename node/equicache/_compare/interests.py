"""`compare` for interest groups. A request costs 1 if no device in range has its file."""

import numpy as np
from msgspec.structs import asdict

from equicache._compare.job import Job
from equicache._games.d2d.solve import caching_under
from equicache._model.result import RESULT_VERSION, Comparison, Figures, Strategy


def compare_cooperation(job: Job) -> Comparison:
    from equicache._games.d2d.groups import InterestGroups  # This brings in scipy.

    groups = InterestGroups.of(job.setup)
    names = [entry.name for entry in job.setup.entries]
    strategies: dict[str, Strategy] = {}
    for cooperation in ("none", "partial", "full"):
        job.progress(f"solving: {cooperation}")
        caching = caching_under(cooperation, groups, job.setup)
        found = groups.utilities(caching, sharing=cooperation != "none")
        shares = np.column_stack([found, (groups.requests * caching).sum(axis=1)])
        nodes = {name: _figures(*own) for name, own in zip(names, shares.tolist(), strict=True)}
        whole = _figures(*(groups.weights @ shares).tolist())
        strategies[cooperation] = Strategy(**asdict(whole), mistreated=[], nodes=nodes)
    return Comparison(version=RESULT_VERSION, strategies=strategies)


def _figures(utility: float, on_own_device: float) -> Figures:
    return Figures(
        requests=1.0,
        cost=1 - utility,
        cost_per_request=1 - utility,
        local_share=on_own_device,
        peer_share=max(0.0, utility - on_own_device),
        origin_share=1 - utility,
        utility=utility,
    )
