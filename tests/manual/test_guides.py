"""The README and the guides print what they say, when their commands are pasted in."""

import re
import shlex
import subprocess

import pytest

from support import EXAMPLES, ROOT, tool
from support.manual import Step, first_missing_line, follow, steps_of, with_free_ports
from support.processes import COMMAND, cli, eventually, free_port, listening
from support.web import get

GUIDES = ROOT / "docs" / "guides"
# Each page, and the programs that it needs. The service's guide is tested further down.
FOLLOWED = {
    ROOT / "README.md": [],
    GUIDES / "experiment.md": [],
    GUIDES / "lab-downloads.md": ["curl"],
    GUIDES / "own-origin.md": ["curl"],
    GUIDES / "two-sites.md": ["curl", "mosquitto", "mosquitto_passwd", "openssl"],
    GUIDES / "watch-a-group.md": [],
}


@pytest.mark.parametrize("page", FOLLOWED, ids=lambda page: page.stem)
def test_a_page_gives_what_it_says(page, tmp_path):
    for program in FOLLOWED[page]:
        tool(program)
    steps = steps_of(with_free_ports(page.read_text("utf-8")))
    assert any(step.expected for step in steps)
    follow(steps, tmp_path)


def test_no_guide_is_forgotten():
    assert set(GUIDES.iterdir()) - FOLLOWED.keys() == {GUIDES / "service.md"}


@pytest.mark.parametrize(
    ("step", "complaint"),
    [
        (Step("false\necho fine\n", "fine\n"), "this step failed"),
        (Step("mkdir a; echo Traceback > a/node.log; rm -r a\n"), "node.log"),
        (Step("echo miss\n", "hit\n"), "did not print: hit"),
    ],
)
def test_a_page_that_is_wrong_fails(step, complaint, tmp_path):
    with pytest.raises(AssertionError, match=complaint):
        follow([step], tmp_path)


@pytest.mark.parametrize(
    ("expected", "lacking"),
    [("a   1\n...\nc ...", None), ("c ...\na 1", "a 1"), ("b", "b"), ("a 1\na 1", "a 1")],
)
def test_expected_lines_must_come_whole_and_in_order(expected, lacking):
    assert first_missing_line(expected, "a 1\nb 2\nc 3\n") == lacking


def test_systemd_has_no_complaint_about_the_unit():
    command = [tool("systemd-analyze"), "verify", EXAMPLES / "equicache.service"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "equicache" not in done.stderr  # An unknown key is only a warning.


def test_the_units_command_serves_with_the_example_settings(edge):
    lab = edge.lab
    upstreams = lab.scenario(
        f'[python]\nkind = "pypi"\nurl = "{edge.origin.url}"', "upstreams.toml"
    )
    unit = (EXAMPLES / "equicache.service").read_text("utf-8")
    lines = (EXAMPLES / "node.env").read_text("utf-8")
    settings = dict(re.findall(r"^(\w+)=(.*)", lines, re.MULTILINE))
    port = free_port()
    settings |= {
        "EQUICACHE_STATE": str(lab.folder / "state"),
        "EQUICACHE_UPSTREAMS": str(upstreams),
        "EQUICACHE_LISTEN": f"127.0.0.1:{port}",
        "EQUICACHE_METRICS": f"127.0.0.1:{free_port()}",
    }
    arguments = shlex.split(re.search(r"^ExecStart=.* equicache (.*)", unit, re.MULTILINE)[1])
    node = lab.spawn(*COMMAND, *arguments, env=settings)
    node.port = port
    eventually(lambda: listening(port), "the node's start")
    assert b"/python/simple/" in get(node, "/").body

    # Those that are commented out must exist too. The password's has no option.
    named = set(re.findall(r"EQUICACHE_[A-Z_]+", unit + lines)) - {"EQUICACHE_PASSWORD_FILE"}
    assert named <= set(re.findall(r"EQUICACHE_[A-Z_]+", cli("node", "--help").stdout))
