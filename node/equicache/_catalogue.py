"""What each protocol is made of.

A new game adds a row here, one in `_checker/verify.py` and one in `_compare/sweep.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from equicache._games.d2d.solve import solve as solve_d2d
from equicache._games.graph.stakes import graph_stakes
from equicache._games.replication.stakes import replication_stakes
from equicache._games.stakes import StakesOf
from equicache._inputs.scenario.d2d import FORM as D2D_FORM
from equicache._inputs.scenario.form import Form
from equicache._inputs.scenario.graph import FORM as GRAPH_FORM
from equicache._inputs.scenario.psephos import FORM as PSEPHOS_FORM
from equicache._inputs.scenario.replication import FORM as REPLICATION_FORM
from equicache._model.result import Result
from equicache._model.rules import Protocol, Rules
from equicache._model.setup import Setup
from equicache._protocols.game import Rulebook, StartGame
from equicache._protocols.negotiation.game import Negotiation
from equicache._protocols.negotiation.pact import replication_game
from equicache._protocols.negotiation.variants import Graph
from equicache._protocols.psephos.voting import Voting
from equicache._reports.compared.caches import CACHES
from equicache._reports.compared.cooperation import COOPERATION
from equicache._reports.compared.votes import VOTES
from equicache._reports.d2d import VIEW as D2D_VIEW
from equicache._reports.graph import VIEW as GRAPH_VIEW
from equicache._reports.psephos import VIEW as PSEPHOS_VIEW
from equicache._reports.replication import VIEW as REPLICATION_VIEW
from equicache._reports.view import ComparedView, View


@dataclass(frozen=True)
class Parts:
    """One protocol's reader, solver and reports."""

    form: Form  # its scenario section
    view: View  # its figures and its page
    compared: ComparedView  # the same for `compare`
    machine: StartGame | None = None  # starts the state machine that each node runs
    solve: Callable[[Setup], Result] | None = None  # or else, how it is computed centrally
    stakes: StakesOf | None = None  # with these, `compare` can price fixed placements
    serves: bool = False  # whether its nodes can serve traffic, and `compare` replay traces


PROTOCOLS: dict[Protocol, Parts] = {
    "tsls": Parts(
        REPLICATION_FORM,
        REPLICATION_VIEW,
        CACHES,
        machine=replication_game,
        stakes=replication_stakes,
        serves=True,
    ),
    "graph": Parts(
        GRAPH_FORM, GRAPH_VIEW, CACHES, machine=partial(Negotiation, Graph), stakes=graph_stakes
    ),
    "psephos": Parts(PSEPHOS_FORM, PSEPHOS_VIEW, VOTES, machine=Voting),
    "d2d": Parts(D2D_FORM, D2D_VIEW, COOPERATION, solve=solve_d2d),
}
FORMS = {name: parts.form for name, parts in PROTOCOLS.items()}


def rulebook(rules: Rules) -> Rulebook:
    parts = PROTOCOLS[rules.protocol]
    assert parts.machine is not None
    return Rulebook(rules, rules.digests(parts.form.sections), parts.machine)
