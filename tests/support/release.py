"""The releases, taken from git history, to run beside today's code."""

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

FIRST, SECOND = "7318941", "d04eb6f"
COMMITS = (FIRST, SECOND)
# Under these names the releases can be imported beside today's package.
ALIASES = {FIRST: "equicache_released", SECOND: "equicache_second_release"}


@functools.cache
def checkout(commit=FIRST):
    """Return a folder with the release's `node/` and `examples/`, unpacked at the first use."""
    folder, alias = ROOT / "build" / f"release-{commit}", ALIASES[commit]
    if not folder.exists():
        command = ["git", "-C", ROOT, "archive", commit, "node/equicache", "examples"]
        archive = shutil.which("git") and subprocess.run(command, capture_output=True).stdout
        if not archive:
            missing(f"commit {commit} is not in this copy's history")
        folder.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            draft = Path(scratch) / "release"
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(draft, filter="data")
            for file in shutil.copytree(draft / "node/equicache", draft / alias).rglob("*.py"):
                text = file.read_text(encoding="utf-8")
                file.write_text(re.sub(r"from equicache\b", f"from {alias}", text), "utf-8")
            compileall.compile_dir(draft, quiet=1)
            try:
                draft.rename(folder)
            except OSError:
                assert folder.exists()  # Another worker was quicker.
    return folder


def environment(commit=FIRST):
    """With this, `python -m equicache` is the release."""
    return os.environ | {"PYTHONPATH": str(checkout(commit) / "node")}


def module(name, commit=FIRST):
    """Import one of the release's modules."""
    folder = str(checkout(commit))
    if folder not in sys.path:
        sys.path.append(folder)
    return importlib.import_module(f"{ALIASES[commit]}.{name}")


def accuse(folder, origin, peer):
    """Record in a store, as the second release does, that `peer` has sent a wrong body."""
    history = module("_cache.history", SECOND).History()
    store = module("_serving.vault", SECOND).Vault(folder, origin, history)
    store.open()
    store.convict(peer)
    store.close()


def fill_store(folder, origin, sizes):
    """Write a version 1 store, with `body_of` each target and a web server's headers."""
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
