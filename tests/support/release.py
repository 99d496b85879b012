"""The released code, taken from git history, to run beside today's."""

import compileall
import functools
import importlib
import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from email.utils import formatdate
from pathlib import Path

from support import ROOT, missing
from support.web import body_of

COMMIT = "7318941"
ALIAS = "equicache_released"  # under this name it can be imported beside today's package


@functools.cache
def checkout():
    """Return a folder with the release's `node/` and `examples/`, unpacked at the first use."""
    folder = ROOT / "build" / f"release-{COMMIT}"
    if not folder.exists():
        command = ["git", "-C", ROOT, "archive", COMMIT, "node/equicache", "examples"]
        archive = shutil.which("git") and subprocess.run(command, capture_output=True).stdout
        if not archive:
            missing(f"commit {COMMIT} is not in this copy's history")
        folder.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            draft = Path(scratch) / "release"
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(draft, filter="data")
            for file in shutil.copytree(draft / "node/equicache", draft / ALIAS).rglob("*.py"):
                text = file.read_text(encoding="utf-8")
                file.write_text(re.sub(r"from equicache\b", f"from {ALIAS}", text), "utf-8")
            compileall.compile_dir(draft, quiet=1)
            try:
                draft.rename(folder)
            except OSError:
                assert folder.exists()  # Another worker was quicker.
    return folder


def environment():
    """With this, `python -m equicache` is the release."""
    return os.environ | {"PYTHONPATH": str(checkout() / "node")}


def module(name):
    if str(checkout()) not in sys.path:
        sys.path.append(str(checkout()))
    return importlib.import_module(f"{ALIAS}.{name}")


def fill_store(folder, origin, sizes):
    """Write a store as the release does, with `body_of` each target and a web server's headers."""
    disk, head = module("_serving.disk"), module("_serving.head").Head
    folder.mkdir(parents=True)
    for number, (target, size) in enumerate(sizes.items()):
        headers = [
            ("Server", "nginx/1.22.1"),
            ("Date", formatdate(usegmt=True)),
            ("Content-Type", "application/json"),
            ("Last-Modified", formatdate(1.7e9 + number, usegmt=True)),
            ("ETag", f'"{1_700_000_000 + number:x}-{size:x}"'),
            ("Cache-Control", "max-age=86400"),
        ]
        draft = disk.Draft(folder)
        draft.write(body_of(target, size))
        draft.seal(origin, target, head(200, headers, size, time.time(), 86_400, [], True))
        draft.close()
