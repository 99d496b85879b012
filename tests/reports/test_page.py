"""`--html` in a real browser."""

import contextlib

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from equicache._reports.charts import ticks
from support import CASES, EXAMPLES, tool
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
    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    for flag in (
        "--headless",
        "--no-sandbox",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
    ):
        options.add_argument(flag)
    options.add_argument(
        "--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE localhost , EXCLUDE 127.0.0.1"
    )
    with webdriver.Chrome(options, webdriver.ChromeService(tool("chromedriver"))) as driver:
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
    for command in (["run", table, "--simulate"], ["compare", trace]):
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
