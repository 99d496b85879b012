"""What the tests share. Nothing here uses the product's solver or its checker."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CASES = ROOT / "tests" / "cases"
LOGS = ROOT / "tests" / "logs"
EXAMPLES = ROOT / "examples"
NASA, APACHE = "nasa-1995-08-01.tsv.gz", "apache-2015-05.log.gz"
BOSTON, BLOG, SHOP = "boston-1995.csv.gz", "blog-2016.csv.gz", "shop-2012.csv.gz"
SCARAB = "scarab-2016.csv.gz"


def missing(reason):
    """Skip the test for want of a tool, or fail it under .ci/run."""
    (pytest.fail if os.environ.get("REQUIRE_TOOLS") else pytest.skip)(reason)


def tool(name):
    path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    return path or missing(f"{name} is not installed")


def public_trace(name):
    path = Path(os.environ.get("TRACES", ROOT.parent / "shared" / "traces")) / name
    if not path.exists():
        pytest.skip(f"the public trace {name} is not in TRACES")
    return path
