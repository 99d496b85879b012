"""Rules that are given on the command line, and take the place of a scenario's."""

from collections.abc import Collection
from dataclasses import dataclass

from msgspec.structs import replace

from equicache._model.errors import InputError
from equicache._model.rules import CostUnit, Rules


@dataclass(frozen=True, kw_only=True)
class Overrides:
    cost_per: CostUnit | None = None
    pact: bool = False

    def apply(self, rules: Rules, sections: Collection[str]) -> Rules:
        """`sections` are those that the game has."""
        for option, given, section in (
            ("--cost-per", self.cost_per, "costs"),
            ("--pact", self.pact, "tsls"),
        ):
            if given and section not in sections:
                raise InputError(f"{option} does not apply: {rules.protocol} has no [{section}]")
        return replace(
            rules,
            costs=replace(rules.costs, per=self.cost_per or rules.costs.per),
            tsls=replace(rules.tsls, pact=self.pact or rules.tsls.pact),
        )
