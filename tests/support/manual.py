"""Follows a page of the manual as a user would: by pasting its blocks into one bash.

docs/development.md says how a page marks its commands and their output.
"""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from support import ROOT, tool
from support.processes import free_port

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_BLOCK = re.compile(r"^(<!-- not tested[^\n]*-->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_PORT = re.compile(r"(?<=[: ])(?:1883|8000|8070|808\d|8883|918\d)\b")
TIMEOUT_S = 240

# The real command, but as patient with its peers as the other tests' nodes are.
_COMMAND = f"""#!{sys.executable}
import os
import runpy

runpy.run_path({str(ROOT / "tests/support/patience.py")!r})["wait_longer_for_peers"](os.environ)
from equicache._cli.main import main

main()
"""
_PREAMBLE = """
set -e  # A failed command ends the page.
sleep() { for _ in 1 2 3; do command sleep "$1"; done; }  # Other tests keep the machine busy.
rm() { :; }  # The logs are read afterwards.
"""


@dataclass
class Step:
    commands: str
    expected: str = ""


def steps_of(text):
    """Return the `sh` blocks that are to be run, each with the `text` block that follows it."""
    blocks, steps, latest = _BLOCK.findall(text), [], Step("")
    assert text.count("<!-- not tested") == sum(bool(block[0]) for block in blocks)
    for left_out, language, content in blocks:
        if language == "sh":
            latest = Step(content)
            if not left_out:
                steps.append(latest)
        elif language == "text":
            latest.expected += content
    return steps


def with_free_ports(text):
    ports = {port: str(free_port()) for port in set(_PORT.findall(text))}
    return _PORT.sub(lambda match: ports[match[0]], text)


def first_missing_line(expected, output):
    """Return the first expected line that the output lacks, or has only too early."""
    lines = (" ".join(line.split()) for line in output.splitlines())
    for wanted in expected.splitlines():
        parts = " ".join(wanted.split()).split("...")
        pattern = re.compile(".*".join(map(re.escape, parts)))
        if any(parts) and not any(pattern.fullmatch(line) for line in lines):
            return wanted
    return None


def follow(steps, folder):
    """Run the steps in a stand-in for a clone, and check what each prints."""
    clone, programs = folder / "clone", folder / "bin"
    clone.mkdir()
    for name in ("broker", "examples"):
        (clone / name).symlink_to(ROOT / name)
    programs.mkdir()
    (programs / "equicache").write_text(_COMMAND)
    (programs / "equicache").chmod(0o755)
    outputs = [folder / f"step-{number}.out" for number in range(len(steps))]
    script = _PREAMBLE + "".join(
        f"{{\n{step.commands}}} >{shlex.quote(str(output))} 2>&1\n"
        for step, output in zip(steps, outputs, strict=True)
    )
    status = _run(script, clone, programs)

    logs = "".join(f"\n{log.name}:\n{log.read_text()}" for log in clone.glob("*/*.log"))
    done = [
        (step, path.read_text()) for step, path in zip(steps, outputs, strict=True) if path.exists()
    ]
    assert status == 0, f"this step failed:\n{done[-1][0].commands}{done[-1][1]}{logs}"
    for step, output in done:
        lacking = first_missing_line(step.expected, output)
        assert lacking is None, f"{step.commands}did not print: {lacking}\n{output}{logs}"
        assert "Traceback" not in output, output
    assert "Traceback" not in logs, logs


def _run(script, clone, programs):
    # The user's settings for pip, proxies and equicache must not lead anywhere else.
    env = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("PIP_", "EQUICACHE_")) and not name.lower().endswith("_proxy")
    }
    path = [str(programs), str(Path(sys.executable).parent), env["PATH"]]
    env |= {
        "PATH": os.pathsep.join(path),
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
    }
    shell = subprocess.Popen(
        [tool("bash"), "-c", script], cwd=clone, env=env, stdin=subprocess.DEVNULL, process_group=0
    )
    try:
        return shell.wait(TIMEOUT_S)
    except subprocess.TimeoutExpired:
        return None
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)  # what a failed page has left running
