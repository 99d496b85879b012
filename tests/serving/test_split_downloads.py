"""Real clients that split, resume or probe a large download, through node `a` and then node `b`."""

import contextlib
import itertools
import time
from dataclasses import dataclass

import pytest

from support import clients
from support.campus import start_node, started
from support.edge import shared_edge
from support.processes import Lab, Process, eventually, settled
from support.standins import FileServer, PythonIndex
from support.standins.base import sha256
from support.web import get

pytestmark = pytest.mark.slow

MIB = 2**20
SLICE_BYTES = 2 * MIB
FILE_BYTES = 43_000_000  # Neither its end, its half nor an eighth falls on the edge of a slice.
WHEEL_BYTES = 30 * MIB
PAGES_BYTES = 100_000  # for index pages and the heads of responses
MOST_BODIES = 1.1
NUMBERS = itertools.count()


@dataclass
class Group:
    """Two nodes in front of `server`, which is at the path `prefix` of each."""

    server: FileServer
    a: Process
    b: Process
    prefix: str = ""

    def add(self, size=FILE_BYTES, bytes_per_s=None):
        return self.server.add(f"file-{next(NUMBERS)}.bin", size, bytes_per_s)

    def url(self, node):
        return f"http://127.0.0.1:{node.port}{self.prefix}"

    def told(self):
        """Return once `a` has ended its fetches, and `b` knows all that it has stored."""

        def probe():
            target = self.prefix + self.add(size=1000).path
            get(self.a, target)
            time.sleep(0.3)
            return get(self.b, target).source == "peer"

        self.server.wait_until_quiet()
        eventually(probe, "news of the store")

    def fetch_through_both(self, client, folder, file, *arguments):
        """Return the digests of what a client gets through `a`, and then another through `b`."""
        first = client(folder, self.url(self.a), file, *arguments)
        self.told()
        second = client(folder, self.url(self.b), file, *arguments)
        self.server.wait_until_quiet()
        return [first, second]


@pytest.fixture(scope="module")
def server():
    with contextlib.closing(FileServer()) as server:
        yield server


@pytest.fixture(scope="module")
def index():
    with contextlib.closing(PythonIndex()) as index:
        yield index


@pytest.fixture(scope="module")
def with_origin(server, tmp_path_factory):
    with shared_edge(tmp_path_factory) as edge:
        yield Group(server, *edge.group("ab", origin=server.url, capacity="1GiB"))


@pytest.fixture(scope="module")
def with_upstreams(server, index, tmp_path_factory):
    tables = {
        "files": {"url": server.url},
        "python": {"kind": index.kind, "url": index.url, "hosts": index.hosts},
    }
    with contextlib.closing(Lab(tmp_path_factory.mktemp("upstreams"))) as lab:
        broker = lab.broker("embedded")
        a, b = (start_node(lab, name, tables, "--broker", broker.url) for name in "ab")
        group = Group(server, started(a), started(b), prefix="/files")
        settled(broker.url, "ab")
        yield group


@pytest.fixture(params=["origin", "upstreams"])
def group(request):
    return request.getfixturevalue(f"with_{request.param}")


# The pace makes the eight overlap. Unpaced, the fetch for the first can run ahead of the others.
@pytest.mark.parametrize("bytes_per_s", [8 * MIB, None], ids=["paced", "unpaced"])
def test_aria2_with_eight_connections_costs_one_body(group, bytes_per_s, tmp_path):
    file = group.add(bytes_per_s=bytes_per_s)
    assert group.fetch_through_both(clients.aria2, tmp_path, file) == [file.sha256] * 2
    assert file.sent / file.size <= MOST_BODIES


def test_curl_resuming_a_half_file_costs_the_other_half(group, tmp_path):
    file = group.add()
    assert group.fetch_through_both(clients.curl_resume, tmp_path, file) == [file.sha256] * 2
    assert file.sent <= file.size // 2 + SLICE_BYTES


def test_boto3_downloading_in_parts_costs_one_body(group, tmp_path):
    file = group.add()
    assert group.fetch_through_both(clients.boto3_download, tmp_path, file) == [file.sha256] * 2
    assert file.sent / file.size <= MOST_BODIES


def test_boto3_gets_a_range_of_an_object_that_is_stored_with_its_checksum(group, tmp_path):
    """boto3 would compare the range with the checksum of the whole, if that came with it."""
    file, span = group.add(), range(3_000_000, 5_000_000)
    assert clients.boto3_get(tmp_path, group.url(group.a), file) == file.sha256
    wanted = sha256(file.read(span.start, span.stop))
    assert group.fetch_through_both(clients.boto3_get, tmp_path, file, span) == [wanted] * 2
    assert file.sent == file.size


def test_uv_resolves_from_the_end_of_a_wheel_and_then_installs_the_rest(
    with_upstreams, index, tmp_path
):
    group, before = with_upstreams, index.sent
    files = index.publish_large("large", WHEEL_BYTES)
    urls = [group.a.url("python"), group.b.url("python")]

    for url in urls:
        assert clients.uv_compile(tmp_path, url, "large") == ["large==1.0", "large-small==1.0"]
        group.told()
    assert index.sent - before <= 2 * SLICE_BYTES + PAGES_BYTES

    for url in urls:
        assert clients.uv(tmp_path, url, "large") == files
        group.told()
    assert (index.sent - before) / WHEEL_BYTES <= MOST_BODIES
