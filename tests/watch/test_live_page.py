"""The live page in a real browser."""

import signal

import pytest
from selenium.webdriver.common.by import By

from support.browser import chromium
from support.processes import cli, eventually, settled, write_table
from support.watching import prints, watch
from support.web import get

HOSTILE = "<img src=x onerror=alert(1)>'\"&amp;"
NAMES = [HOSTILE, "north", "south"]
CUT_OFF = """
return [...document.querySelectorAll("html, .scroll")]
  .filter(e => e.scrollWidth > e.clientWidth).map(e => e.textContent.slice(0, 80));
"""
SCROLLED = "return [scrollY, document.querySelector('.log').scrollTop, window.notReloaded]"


@pytest.fixture(scope="module")
def browser():
    with chromium() as driver:
        yield driver


def shows(browser, *texts):
    def look():
        text = browser.execute_script("return document.body.innerText")
        return all(wanted in text for wanted in texts) and text

    return eventually(look, f"a page with {texts}")


def check_layout(browser):
    for width in (1150, 375):
        screen = {"width": width, "height": 600, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        assert browser.execute_script(CUT_OFF) == [], f"at {width} pixels"
    assert not browser.find_elements(By.CSS_SELECTOR, "img, [src], a, form, body script")
    assert not browser.get_log("browser")


def test_an_epoch_plays_and_a_node_the_broker_and_the_watcher_go(lab, browser):
    broker = lab.broker("mosquitto")
    process = watch(lab, broker.url, page=True)
    browser.get(process.url)
    shows(browser, "No member is live")
    nodes = {n: lab.node(n, lab.scenario(""), broker.url, "--capacity", 20) for n in NAMES}
    settled(broker.url, NAMES)
    shows(browser, "Committed by 3 members.", HOSTILE)

    rates = {
        n: {f"/private-{i}": w * 600 // i for i in range(1, 80)} for w, n in enumerate(NAMES, 1)
    }
    cli("inject", write_table(lab.folder / "demand.csv", rates), "--broker", broker.url)
    text = shows(browser, "The 3 nodes pay", "Nash equilibrium", f"{HOSTILE} → north → south")
    assert "Phase 1: the turns" in text and "/private" not in browser.page_source
    check_layout(browser)

    browser.execute_script(
        "scrollTo(0, 1); document.querySelector('.log').scrollTop = 40; window.notReloaded = true"
    )
    nodes["north"].stop()
    shows(browser, "north is gone.", "Committed by 2 members.", "The 2 nodes pay")
    assert browser.execute_script(SCROLLED)[0] > 0 and browser.execute_script(SCROLLED)[2]
    assert browser.execute_script(SCROLLED)[1] > 0

    broker.stop()
    shows(browser, "The broker is gone", "not known without the broker")
    check_layout(browser)
    broker.start()
    prints(process, "listening to the group", 2)
    eventually(lambda: "broker is gone" not in shows(browser, "The 2 nodes pay"))

    process.stop(signal.SIGTERM)
    shows(browser, "The watch process is gone")
    process.start()
    eventually(lambda: "watch process is gone" not in shows(browser, "The 2 nodes pay"))
    browser.get("about:blank")
    browser.get_log("browser")  # It has the polls that failed.


def test_a_serving_group_leads_with_its_traffic_and_has_no_table_of_zeros(edge, browser):
    north, south = edge.group(["north", "south"])
    edge.told(north, south)
    browser.get(watch(edge.lab, edge.broker.url, page=True).url)
    shows(browser, "The 2 nodes pay", "Peers")
    for _ in range(40):
        get(north, edge.route("/private"))
    nodes = settled(edge.broker.url, ["north", "south"])["nodes"]
    text = shows(browser, f"{nodes['north']['traffic']['origin']['local']:,}")
    titles = [title.text for title in browser.find_elements(By.TAG_NAME, "h2")]
    assert titles[:4] == ["Ledgers", "Hits and stores", "Traffic", "Peers"]
    check_layout(browser)
    browser.get("about:blank")

    status = cli("status", "--broker", edge.broker.url, "--wait", 30).stdout
    for shown in (text, status):
        assert "No ledger shows" in shown and "regret" not in shown and "Nash" not in shown
    table = write_table(edge.lab.folder / "demand.csv", {"north": {f"/{i}": 1 for i in range(200)}})
    cli("inject", table, "--broker", edge.broker.url)
    status = cli("status", "--broker", edge.broker.url, "--wait", 30).stdout
    assert "regret" in status and "For injected demand: Nash" in status
