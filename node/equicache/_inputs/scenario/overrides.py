"""Rules that are given on the command line or in a call, and take the place of a scenario's."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import get_args

import numpy as np
from msgspec.structs import replace

from equicache._inputs import numbers
from equicache._model.errors import InputError
from equicache._model.rules import MAX_SEED, Costs, CostUnit, Rules


@dataclass(frozen=True, kw_only=True)
class Overrides:
    """The options that replace a scenario's rules. Their defaults leave the rules as they are."""

    costs: str | Iterable[float] | None = None  # local, remote, origin
    cost_per: CostUnit | None = None
    seed: int | None = None
    pact: bool = False

    def apply(self, rules: Rules, sections: Collection[str]) -> Rules:
        """Return the rules with these overrides. `sections` are the tables that the game has."""
        for option, given, section in (
            ("--costs", self.costs is not None, "costs"),
            ("--cost-per", self.cost_per, "costs"),
            ("--pact", self.pact, "tsls"),
        ):
            if given and section not in sections:
                raise InputError(f"{option} does not apply: {rules.protocol} has no [{section}]")
        if self.cost_per not in (None, *get_args(CostUnit)):
            raise InputError(f"--cost-per must be request or byte, not {self.cost_per!r}")
        seed: object = rules.seed if self.seed is None else self.seed
        if not isinstance(seed, Integral) or not 0 <= int(seed) <= MAX_SEED:
            raise InputError(f"--seed must be a whole number from 0 to {MAX_SEED}, not {seed!r}")
        costs = rules.costs if self.costs is None else _costs(self.costs)
        return replace(
            rules,
            seed=int(seed),
            costs=replace(costs, per=self.cost_per or rules.costs.per),
            tsls=replace(rules.tsls, pact=bool(self.pact) or rules.tsls.pact),
        )


def _costs(given: str | Iterable[float]) -> Costs:
    parts = given.split(",") if isinstance(given, str) else given
    texts = [*map(str, parts)] if np.iterable(parts) else []
    if len(texts) != 3:
        raise InputError(
            f"--costs must be three numbers (local, remote, origin) such as 0,1,10, not {given!r}"
        )
    try:
        local, remote, origin = map(numbers.amount, texts)
    except ValueError as error:
        raise InputError(f"--costs: {error}") from None
    if not local <= remote <= origin:
        raise InputError(f"--costs must keep local <= remote <= origin, and are {','.join(texts)}")
    return Costs(local, remote, origin)
