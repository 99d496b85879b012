"""The manual's examples do what it says."""

import re
import shlex

import pytest

import equicache
from support import EXAMPLES, ROOT
from support.processes import cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = re.findall(r"^equicache ((?:run|compare) .*)", PAGES[0].read_text("utf-8"), re.MULTILINE)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_of_the_readme_runs_on_the_examples(command, tmp_path):
    def located(word):
        return ROOT / word if "/" in word else tmp_path / word if "." in word else word

    done = cli(*map(located, shlex.split(command, comments=True)))
    assert re.search(r"(?<![\d.])[1-9]\d?\.\d%|0\.\d{4}", done.stdout)  # Something was decided.


def test_the_worked_example_is_what_the_nodes_do():
    scenario = equicache.load_scenario(EXAMPLES / "two-caches.toml", pact=True)
    north, south = equicache.simulate(scenario).nodes.values()
    page = (ROOT / "docs" / "how-it-works.md").read_text("utf-8")
    assert f"| Alone | A, B | A, B | {north.cost_alone:g} | {south.cost_alone:g} |" in page
    for stage, suffix in (("Equilibrium", "_equilibrium"), ("Pact", "")):
        cells = [", ".join(sorted(getattr(n, "placement" + suffix))) for n in (north, south)]
        cells += [f"{getattr(node, 'cost' + suffix):g}" for node in (north, south)]
        assert f"| {stage} | {' | '.join(cells)} |" in page


def test_every_link_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    for page in PAGES:
        for link in re.findall(r"\]\(([^):]+)\)", page.read_text("utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                f"{page.name}: {link}"
            )


def test_the_life_of_a_request_names_files_and_names_that_exist():
    page, package = (ROOT / "docs" / "life-of-a-request.md").read_text("utf-8"), ROOT / "node"
    homes = {"_cache": package / "equicache", "tests": ROOT}
    paths = re.findall(r"(\w+)(/[\w/]+\.py)", page)
    for top, rest in paths:
        assert (homes.get(top, package / "equicache" / "_serving") / f"{top}{rest}").exists()
    source = "".join(file.read_text("utf-8") for file in package.rglob("_serving/**/*.py"))
    names = set(re.findall(r"`([A-Z]\w+|\w+_\w+)`", page)) - {"Age"}
    assert len(paths) > 30 and len(names) > 10
    assert [
        name for name in names if not re.search(rf"(class|def) {name}\b|{name} =", source)
    ] == []


@pytest.mark.parametrize(
    ("title", "printed"),
    [
        ("Your own policy", "sibling-fifo 5."),
        ("Your own placement", "north 25.0 3.0\nsouth 19.0 0.0\nFalse"),
    ],
)
def test_the_python_examples_run(title, printed, monkeypatch, capsys):
    page = (ROOT / "docs" / "commands.md").read_text("utf-8")
    monkeypatch.chdir(ROOT)
    exec(re.search(rf"### {title}.*?```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert printed in capsys.readouterr().out
