"""The manual's pages agree with each other and with the code."""

import re
import zlib

import pytest

import equicache
from equicache._serving.http.origin import Origin
from equicache._serving.routing.router import UpstreamsRouter
from support import EXAMPLES, ROOT
from support.manual import PAGES, first_missing_line
from support.processes import cli
from support.release import COMMITS

DOCS = ROOT / "docs"


def test_the_worked_example_is_what_the_nodes_do():
    scenario = equicache.load_scenario(EXAMPLES / "two-caches.toml", pact=True)
    north, south = equicache.simulate(scenario).nodes.values()
    page = (DOCS / "how-it-works.md").read_text("utf-8")
    assert f"| Alone | A, B | A, B | {north.cost_alone:g} | {south.cost_alone:g} |" in page
    for stage, suffix in (("Equilibrium", "_equilibrium"), ("Pact", "")):
        cells = [", ".join(sorted(getattr(n, "placement" + suffix))) for n in (north, south)]
        cells += [f"{getattr(node, 'cost' + suffix):g}" for node in (north, south)]
        assert f"| {stage} | {' | '.join(cells)} |" in page


def test_the_demo_prints_what_the_readme_shows():
    shown = re.search(r"```\n(node .*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)[1]
    options = re.search(r"--nodes \d+ --capacity \d+", (ROOT / "scripts/demo").read_text("utf-8"))
    done = cli("run", EXAMPLES / "access.log.gz", *options[0].split())
    assert first_missing_line(shown, done.stdout) is None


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


def test_the_index_lists_every_page():
    linked = re.findall(r"\]\(([\w/-]+\.md)\)", (DOCS / "README.md").read_text("utf-8"))
    assert {DOCS / name for name in linked} == set(DOCS.rglob("*.md")) - {DOCS / "README.md"}


def test_only_one_page_speaks_of_earlier_releases():
    past = re.compile("|".join([r"(first|second|earlier) release", *COMMITS]), re.IGNORECASE)
    assert [page.name for page in PAGES if past.search(page.read_text("utf-8"))] == ["upgrading.md"]
    version = cli("--version").stdout.split()[1]
    assert f"This is version {version}." in (DOCS / "upgrading.md").read_text("utf-8")


def test_the_origin_checksum_is_what_the_protocol_states():
    page = (DOCS / "protocol.md").read_text("utf-8")
    rows = re.findall(
        r"^\| `(--(?:origin|upstreams) .*)` \| `(.*)` \| (\d+) \|", page, re.MULTILINE
    )
    assert len(rows) == 4
    for options, text, checksum in rows:
        words = options.split()
        given = dict(zip(words[::2], words[1::2], strict=True))
        if "--upstreams" in given:
            assert UpstreamsRouter.identity == text
        else:
            assert Origin.parse(given["--origin"], given.get("--origin-host")).identity == text
        assert zlib.crc32(text.encode()) == int(checksum)


def test_the_life_of_a_request_names_files_and_names_that_exist():
    page, package = (DOCS / "life-of-a-request.md").read_text("utf-8"), ROOT / "node"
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
    page = (DOCS / "python.md").read_text("utf-8")
    monkeypatch.chdir(ROOT)
    exec(re.search(rf"## {title}.*?```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert printed in capsys.readouterr().out
