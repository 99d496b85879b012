"""`--html` in a real browser."""

import contextlib

import pytest
from selenium.webdriver.common.by import By

from equicache._reports.charts import ticks
from support import CASES, EXAMPLES
from support.browser import chromium
from support.processes import cli, settled, write_table
from support.sites import Sites, redirect
from support.web import get

MARKUP = [
    '<script>document.title="hit"</script>',
    '"><img src=x onerror=alert(1)>',
    "</svg></table>&amp;",
]
NODE = "<b>'\"&"
UNREADABLE = """
const all = selector => [...document.querySelectorAll(selector)];
const cutOff = all("html, .scroll").filter(e => e.scrollWidth > e.clientWidth);
const labels = all("svg text").filter(e => {
  const [own, chart] = [e, e.ownerSVGElement].map(part => part.getBoundingClientRect());
  const size = parseFloat(getComputedStyle(e).fontSize) * e.getScreenCTM().a;
  return size < 11 || own.left < chart.left - 1 || own.right > chart.right + 1;
});
return [...cutOff, ...labels].map(e => e.textContent.slice(0, 80));
"""
RED = """
const red = "rgb(198, 40, 40)", all = selector => [...document.querySelectorAll(selector)];
return [
  ...all("rect").filter(e => getComputedStyle(e).fill == red).map(e => e.previousSibling.textContent),
  ...all("td").filter(e => getComputedStyle(e).color == red).map(e => e.parentNode.firstChild.textContent),
];
"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as driver:
        yield driver


def readable_text(browser, url):
    browser.get(url)
    assert browser.title.startswith("equicache: ")
    assert not browser.find_elements(By.CSS_SELECTOR, "script, img, b, [src], a")
    assert not browser.get_log("browser")
    assert all(chart.size["height"] > 20 for chart in browser.find_elements(By.TAG_NAME, "svg"))
    for width in (375, 1150):
        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        assert browser.execute_script(UNREADABLE) == [], f"at {width} pixels"
    return browser.find_element(By.TAG_NAME, "body").text


@pytest.fixture
def show(browser, tmp_path):
    def show(*command):
        cli(*command, "--html", tmp_path / "page.html", check=None)
        return readable_text(browser, (tmp_path / "page.html").as_uri())

    return show


def test_markup_in_names_stays_text(show, tmp_path):
    table = write_table(tmp_path / "d.csv", dict.fromkeys([NODE, "b"], dict.fromkeys(MARKUP, 2)))
    trace = tmp_path / "t.csv"
    trace.write_text(table.read_text().replace(",rate", ",note"))
    for command in (
        ["run", table, "--simulate"],
        ["run", table, "--simulate", "--explain"],
        ["compare", trace],
    ):
        text = show(*command, "--capacity", 3)
        assert all(
            name in text for name in [*MARKUP, NODE, "Who holds what", "saving", "by strategy"]
        )


@pytest.mark.parametrize(
    ("command", "headline", "parts"),
    [
        (
            ["run", CASES / "two-nodes-fair.toml", "--simulate", "--seed", 5],
            "The 2 nodes pay 14.4% less than alone",
            ["round 9", "14.1%", "origin 2 per request", "Seed: 5", "simulated network", "k = 1"],
        ),
        (
            ["run", EXAMPLES / "two-caches.toml", "--pact"],
            "Under the pact, the 2 nodes pay 45.7% less than alone",
            ["What the pact saves", "over MQTT"],
        ),
        (
            ["run", CASES / "no-equilibrium.toml", "--simulate"],
            "Not settled",
            ["The graph", "Link costs", "Mixed request loop"],
        ),
        (
            ["run", EXAMPLES / "ward.toml", "--simulate"],
            "Requests waited",
            ["Welfare over time", "best known", "fluid model", "far from the welfare"],
        ),
        (
            ["run", CASES / "d2d-partial.toml"],
            "of requests find their file",
            ["The Pareto boundary", "this result", "solved centrally"],
        ),
        (
            ["compare", EXAMPLES / "campuses.toml", "--sweep", "--costs", "0,1,5"],
            "less than caching alone",
            ["Share of requests that reach the origin", "4 times", "origin 5 per request"],
        ),
        (["compare", EXAMPLES / "ward.toml"], "of two baselines", ["Mean delay by strategy"]),
        (["compare", CASES / "d2d-full.toml"], "With full cooperation", ["partial"]),
    ],
    ids=["tsls", "pact", "graph", "psephos", "d2d", "sweep", "votes", "cooperation"],
)
def test_each_page_says_what_was_found_and_under_which_rules(
    show, browser, command, headline, parts
):
    text = show(*command)
    assert headline in browser.find_element(By.TAG_NAME, "h1").text
    assert [part for part in [*parts, "Costs: ", "Seed: ", "Mode: "] if part not in text] == []


def test_only_what_is_worse_than_alone_is_red(show, browser, tmp_path):
    show("compare", EXAMPLES / "two-caches.toml")
    assert browser.execute_script(RED) == []
    rates = {"quiet": {"a": 3, "b": 2}, "busy": {"x": 90, "y": 80}}
    table = write_table(tmp_path / "d.csv", rates)
    (tmp_path / "s.toml").write_text(f"demand.file = '{table}'")
    show("compare", tmp_path / "s.toml", "--capacity", 1)
    assert set(browser.execute_script(RED)) == {"quiet"}  # The social optimum uses its capacity.


def test_the_graph_shows_each_way_of_a_link_with_its_cost(show, browser):
    show("run", EXAMPLES / "graph.toml", "--simulate")
    labels = browser.find_elements(By.CSS_SELECTOR, '[aria-label="The graph"] text')
    assert sorted(int(label.text) for label in labels if label.text.isdigit()) == [1, 2, 3, 4, 20]


@pytest.mark.parametrize(
    ("low", "high", "labels"),
    [
        (0, 7.3, "0 2 4 6 8"),
        (-0.913, -0.7059, "-0.95 -0.9 -0.85 -0.8 -0.75 -0.7"),
        (0, 179.8, "0 50 100 150 200"),
        (0, 0, "0 0.2 0.4 0.6 0.8 1"),
        (3000, 3000, "2,600 2,800 3,000 3,200 3,400"),
    ],
)
def test_ticks_are_round_and_cover_the_data(low, high, labels):
    assert list(ticks(low, high).values()) == labels.split()


def test_a_live_groups_page(show, lab):
    url = lab.broker("embedded").url
    lab.node("north", EXAMPLES / "campuses.toml", url)
    settled(url, ["north"])
    text = show("status", "--broker", url)
    assert "/timetable" in text and "local 0, remote 2, origin 15 per request. Seed: 0" in text


def test_the_pages_of_a_node_with_upstreams(show, browser, lab):
    with contextlib.closing(Sites(lab)) as s:
        node = s.node(NODE, s.table("python", "pypi") + s.table("images", "oci"), member=True)
        get(node, "/python" + redirect(s.home, "/a.whl", s.stranger.url))
        settled(s.broker.url, [NODE])
        own, status = readable_text(browser, node.url), show("status", "--broker", s.broker.url)
    assert f"--index-url {node.url}/python/simple/" in own
    for text in (own, status):
        assert NODE in text and "unlisted-host" in text and f'"{s.stranger.url}"]' in text


# For each frame of the picture: how many objects wide its evictions and its insertions are.
WIDTHS = """
return [...document.querySelectorAll("figure")].map(frame => ["evicted", "inserted"].map(kind => {
  const width = name => frame.querySelector("." + name)?.getBBox().width ?? 0;
  return Math.round(57 * width(kind) / width("empty"));
}));
"""


def test_the_picture_shows_the_papers_move(show, browser):
    text = show("run", CASES / "two-nodes.toml", "--simulate", "--explain")
    assert "round 1: v1 evicts objects 24 to 40, and inserts objects 41 to 57." in text
    assert "Phase DT" in text and "Bloom filter: 46 bytes; exact list: 272." in text
    assert browser.execute_script(WIDTHS) == [[0, 0], [17, 17]]


@pytest.mark.parametrize(
    ("given", "frames"),
    [
        ([CASES / "two-nodes-fair.toml"], 18),
        ([CASES / "no-equilibrium.toml"], 10),
        ([EXAMPLES / "two-caches.toml", "--pact"], 6),
        ([EXAMPLES / "access.log.gz", "--nodes", 30, "--capacity", 20], 12),
        ([EXAMPLES / "compose-psephos.toml"], 2),
        ([EXAMPLES / "group.toml"], 0),
    ],
    ids=["k", "graph", "pact", "many nodes", "psephos", "no demand"],
)
@pytest.mark.slow
def test_each_game_has_its_steps_on_the_page(show, browser, given, frames):
    assert "Phase 0: the initial placements" in show("run", *given, "--simulate", "--explain")
    assert len(browser.find_elements(By.TAG_NAME, "figure")) == frames


def test_the_bars_of_a_replay_are_sorted_and_have_a_key(show, browser):
    text = show(
        "compare",
        EXAMPLES / "access.log.gz",
        "--nodes",
        4,
        "--capacity",
        50,
        "--sample",
        0.5,
        "--seeds",
        2,
    )
    chart = browser.find_element(By.CSS_SELECTOR, 'svg[aria-label^="Cost per request by"]')
    widths = [float(bar.get_attribute("width")) for bar in chart.find_elements(By.TAG_NAME, "rect")]
    assert len(widths) == 12 and widths == sorted(widths)
    assert "ours" in chart.find_element(By.XPATH, "following-sibling::p").text
    assert "equicache is the serving nodes' policy" in text and "Saving against" in text
