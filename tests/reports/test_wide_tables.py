"""Wide tables in a real browser: tables on a desktop, and tidy cards on a phone."""

import pytest

from equicache._reports.layout import document, table
from equicache._reports.summary import Grid, flagged
from reports.test_page import browser  # noqa: F401
from support import EXAMPLES
from support.processes import cli

ALL = "const all = (selector, top = document) => [...top.querySelectorAll(selector)];"
CARDS = ALL + 'return all("table").filter(e => getComputedStyle(e).display != "table").length'
CUT_OFF = ALL + 'return all("html, .scroll, td").filter(e => e.scrollWidth > e.clientWidth).length'
# The most left edges that the cells of one table have.
EDGES = (
    ALL
    + """return Math.max(...all("table").map(table => new Set(
  all("td:not(:empty)", table).map(e => Math.round(e.getBoundingClientRect().left))).size))"""
)
CELLS = (
    ALL
    + """return all("td").map(e => [
  e.parentNode.cells[0], e.closest("table").rows[0].cells[e.cellIndex], e,
].map(cell => cell.textContent))"""
)
KINDS = ("alone", "sibling", "digest", "hash", "frozen")
STRATEGIES = [
    f"{kind}-{name}" for kind in KINDS for name in ("lru", "s3fifo", "lfuda", "equicache")
]


def costs(columns, nodes=8):
    rows = [
        [f"node-{n}", *(flagged(f"{n + i / 7:.4f}", (n + i) % 3 == 0) for i in range(len(columns)))]
        for n in range(nodes)
    ]
    return Grid("Costs", ["node", *columns], rows)


def resize(browser, width):  # noqa: F811
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)


@pytest.fixture
def check(browser):  # noqa: F811
    def check(path):
        """Check the page at both widths, and return each cell with its row and column."""
        browser.get(path.as_uri())
        resize(browser, 1150)
        assert browser.execute_script(CARDS) == browser.execute_script(CUT_OFF) == 0
        resize(browser, 375)
        assert browser.execute_script(CUT_OFF) == 0
        assert browser.execute_script(EDGES) <= 2
        return browser.execute_script(CELLS)

    return check


@pytest.mark.parametrize(
    "grid",
    [
        costs(STRATEGIES),
        costs(STRATEGIES, nodes=30),
        costs([f"my_policy_with_a_long_name_{i}" for i in range(20)]),
        costs(["x" * 128, "<b>&" * 40, "z"]),
        Grid("Links", ["node", "link", "count"], [["n" * 128, "a&b_" * 60, "3"]]),
    ],
    ids=["strategies", "long", "long-titles", "longest-titles", "long-cell"],
)
def test_a_wide_table_keeps_each_cell_under_its_row_and_column(check, tmp_path, grid):
    page = tmp_path / "page.html"
    page.write_text(document("test", "Test", [], [table(grid)]), "utf-8")
    expected = [
        [name, column, cell]
        for name, *cells in grid.rows
        for column, cell in zip(grid.header[1:], cells, strict=True)
    ]
    assert sorted(check(page)) == sorted(expected)


def test_the_tables_of_a_replay_are_tables(check, tmp_path):
    page = tmp_path / "page.html"
    cli("compare", EXAMPLES / "access.log.gz", "--nodes", 8, "--capacity", 50, "--html", page)
    assert check(page)
