import contextlib

import pytest

from support.edge import Edge
from support.processes import Lab
from support.sites import Sites


@pytest.fixture(scope="session")
def solo(tmp_path_factory):
    """One node, `front`, for many tests. All of this must work without a broker."""
    lab = Lab(tmp_path_factory.mktemp("http"))
    edge = Edge(lab)
    edge.broker.stop()
    edge.front = edge.node("a", "--access-log", lab.folder / "access.log", capacity="40MiB")
    yield edge
    edge.close()
    lab.close()


@pytest.fixture
def sites(lab):
    with contextlib.closing(Sites(lab)) as sites:
        yield sites
