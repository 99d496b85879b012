"""Each test of the equilibrium checker can fail. The results are written by hand."""

import pytest

import equicache
from equicache._model.result import NodeResult, Result

# Each object's rate and size. A miss costs 10, and the node has no peer.
OBJECTS = {"p": (8, 60), "q": (4, 40), "r": (2, 41), "s": (1, 1)}
# Too many to solve exactly. Ten fit in 105 bytes, and the checker's bound counts half of another.
MANY = {f"o{number}": (1, 10) for number in range(20)}


@pytest.fixture
def verify(tmp_path):
    """Return a function that checks the claims of a result with one node, `a`."""

    def verify(capacity, node, objects=OBJECTS, **claims):
        rows = [f"a,{name},{rate},{size}\n" for name, (rate, size) in objects.items()]
        (tmp_path / "demand.csv").write_text("node,object,rate,size\n" + "".join(rows))
        (tmp_path / "one.toml").write_text(
            f'demand.file = "demand.csv"\n[[nodes]]\nname = "a"\ncapacity = {capacity!r}\n'
        )
        result = Result(version=1, protocol="tsls", settled=True, nodes={"a": node}, **claims)
        return equicache.verify(equicache.load_scenario(tmp_path / "one.toml"), result)

    return verify


@pytest.mark.parametrize("capacity", [2, "100B"])
def test_a_true_result_that_fills_the_capacity_exactly_holds(verify, capacity):
    node = NodeResult(placement=["p", "q"], cost=30, cost_alone=30, regret=0)
    verdict = verify(capacity, node, equilibrium=True, epsilon=0, order=["a"], rounds=1, moves=[0])
    assert verdict.holds and verdict.problems == []


@pytest.mark.parametrize(
    ("capacity", "problem"),
    [
        ("100B", "a holds 101 bytes, over its capacity of 100"),
        (2, "a holds 3 objects, over its capacity of 2"),
    ],
)
def test_one_byte_or_object_over_the_capacity_is_found(verify, capacity, problem):
    assert verify(capacity, NodeResult(placement=["p", "q", "s"])).problems == [problem]


def test_an_object_that_is_listed_twice_is_found(verify):
    assert "a lists an object twice" in verify(2, NodeResult(placement=["p", "q", "q"])).problems


@pytest.mark.parametrize("capacity", [2, "100B"])
@pytest.mark.parametrize(
    ("claim", "problem"),
    [
        ({"cost": 29.99}, "a has the cost 30, not 29.99"),
        ({"cost": 30.01}, "a has the cost 30, not 30.01"),
        ({"cost_alone": 29.99}, "a would pay 30 alone, not 29.99"),
        ({"cost_alone": 30.01}, "a would pay 30 alone, not 30.01"),
        ({"regret": 31}, "a has a regret of 0, not 31"),
        ({"regret": -1}, "a has a regret of 0, not -1"),
    ],
)
def test_a_wrong_figure_of_a_node_is_found(verify, capacity, claim, problem):
    assert verify(capacity, NodeResult(placement=["p", "q"], **claim)).problems == [problem]


@pytest.mark.parametrize(
    ("claims", "problem"),
    [
        (
            {"equilibrium": False},
            "the result denies an equilibrium, but no node can gain by changing",
        ),
        ({"order": ["a", "a"]}, "the order does not list each node once"),
        ({"order": ["b"]}, "the order does not list each node once"),
        ({"rounds": 3, "moves": [1, 0]}, "there are moves for 2 rounds, not 3"),
        ({"epsilon": 0.5}, "epsilon is 0, not 0.5"),
    ],
)
def test_a_wrong_claim_about_the_game_is_found(verify, claims, problem):
    assert verify(2, NodeResult(placement=["p", "q"], regret=0), **claims).problems == [problem]


@pytest.mark.parametrize(
    ("capacity", "equilibrium", "is_a_problem"),
    [(2, True, True), (2, False, True), ("100B", True, True), ("100B", False, False)],
)
def test_a_better_move_is_excused_only_in_bytes_and_if_no_equilibrium_is_claimed(
    verify, capacity, equilibrium, is_a_problem
):
    verdict = verify(capacity, NodeResult(placement=["p", "s"]), equilibrium=equilibrium)
    move = "a would save 30 by storing 'q' in place of 's'"
    assert (move in verdict.problems) == is_a_problem
    assert "a pays 60, which is worse than 30 alone" in verdict.problems


def test_a_long_move_names_three_objects_and_counts_the_rest(verify):
    problems = verify(4, NodeResult(placement=[])).problems
    assert "a would save 150 by storing 'p', 'q', 'r' and 1 more" in problems


def test_epsilon_is_the_regret_as_a_share_of_the_gain(verify):
    node = NodeResult(placement=["p"])  # It gains 80, and could gain 40 more.
    assert "epsilon is 0.5, not 0.4" in verify("100B", node, epsilon=0.4).problems


def test_an_equilibrium_that_the_checker_cannot_prove_must_not_be_claimed(verify):
    node = NodeResult(placement=list(MANY)[:10])
    assert verify("105B", node, MANY, equilibrium=False).holds
    assert verify("105B", node, MANY, equilibrium=True).problems == [
        "a may save up to 5: the equilibrium is not proven"
    ]


@pytest.mark.parametrize(("capacity", "holds"), [(2, False), ("100B", True)])
def test_only_in_bytes_may_a_regret_be_an_upper_bound(verify, capacity, holds):
    node = NodeResult(placement=["p", "q"], regret=5)
    assert verify(capacity, node).holds == holds
    assert verify(capacity, node, equilibrium=False).holds == holds


def test_in_bytes_a_regret_below_a_known_saving_is_found(verify):
    node = NodeResult(placement=["p", "s"], regret=29)
    assert "a has a regret of 30, not 29" in verify("100B", node, equilibrium=False).problems


@pytest.mark.parametrize(("cost_alone", "holds"), [(100, True), (96, True), (94, False)])
def test_in_bytes_the_cost_alone_may_be_as_low_as_the_checkers_bound(verify, cost_alone, holds):
    node = NodeResult(placement=list(MANY)[:10], cost_alone=cost_alone)
    assert verify("105B", node, MANY).holds == holds


@pytest.mark.parametrize(
    ("capacity", "bounded"), [(2, []), ("100B", ["epsilon", "nodes.cost_alone", "nodes.regret"])]
)
def test_the_verdict_names_the_figures_that_were_only_bounded(verify, capacity, bounded):
    node = NodeResult(placement=["p", "q"], cost=30, cost_alone=30, regret=0)
    verdict = verify(capacity, node, equilibrium=True, epsilon=0)
    assert (verdict.bounded, verdict.unchecked) == (bounded, [])
