"""A program written against a release keeps working."""

import subprocess
import sys

import pytest

from equicache._catalogue import FORMS, rulebook
from equicache._inputs.scenario.load import load_setup
from equicache._inputs.source import Source
from equicache._model.rules import Costs, Rules
from support import ROOT, release

# Rules that came with the second release, and that none of its examples has.
NEWER_RULES = {"per-byte": '[costs]\nper = "byte"\n', "pact": "[tsls]\npact = true\n"}


@pytest.mark.parametrize("commit", release.COMMITS)
def test_every_option_variable_field_and_python_name_is_still_there(commit):
    def surface(env):
        command = [sys.executable, "-P", ROOT / "tests" / "support" / "surface.py"]
        return set(subprocess.check_output(command, env=env, text=True).splitlines())

    released = surface(release.environment(commit))
    assert {
        "command node: --upload-limit from EQUICACHE_UPLOAD_LIMIT",
        "variable EQUICACHE_MAX_PAYLOAD",
        "field Comparison.strategies.nodes.origin_share",
        "python load_scenario: capacity=None by keyword",
    } <= released
    today = surface(None)
    assert {line for line in released - today if ": needs " not in line} == set()
    commands = {line.partition(":")[0] for line in released}
    new_needs = {line for line in today - released if ": needs " in line}
    assert {line for line in new_needs if line.partition(":")[0] in commands} == set()


@pytest.mark.parametrize("name", ["campuses", "compose-psephos", "edge", "graph", "group"])
def test_rules_keep_their_checksums(name):
    file = str(release.checkout() / "examples" / f"{name}.toml")
    source = release.module("_inputs.source").Source.of(file)
    then = release.module("_inputs.scenario").load_setup([source]).rules.digests()
    assert rulebook(load_setup([Source.of(file)], FORMS).rules).digests == then


@pytest.mark.parametrize(
    "name", ["campuses", "compose-psephos", "edge", "graph", "group", *NEWER_RULES]
)
def test_rules_keep_the_checksums_of_the_second_release(name, tmp_path):
    file = release.checkout(release.SECOND) / "examples" / f"{name}.toml"
    if name in NEWER_RULES:
        file = tmp_path / f"{name}.toml"
        file.write_text(NEWER_RULES[name] + '[[nodes]]\nname = "a"\ncapacity = 1\n')
    catalogue = release.module("_catalogue", release.SECOND)
    source = release.module("_inputs.source", release.SECOND).Source.of(str(file))
    loader = release.module("_inputs.scenario.load", release.SECOND)
    then = catalogue.rulebook(loader.load_setup([source], catalogue.FORMS).rules).digests
    assert rulebook(load_setup([Source.of(str(file))], FORMS).rules).digests == then


def test_costs_per_byte_change_a_checksum_that_the_release_has():
    usual, per_byte = (rulebook(Rules(costs=Costs(per=per))).digests for per in ("request", "byte"))
    assert usual.keys() == per_byte.keys() and usual["costs"] != per_byte["costs"]
