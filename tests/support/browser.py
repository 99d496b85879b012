"""A real browser, which can reach only this machine."""

from selenium import webdriver

from support import tool


def chromium():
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
    return webdriver.Chrome(options, webdriver.ChromeService(tool("chromedriver")))
