"""Nodes, their metrics and the embedded broker on IPv6, and on both families at once."""

import contextlib
import fcntl
import http.client
import os
import re
import socket
import struct
import subprocess
import sys

import pytest

from equicache._model.hosts import parse_listen
from support import ROOT, tool
from support.processes import COMMAND, cli, eventually, free_port, settled
from support.web import body_of

pytestmark = pytest.mark.slow

LOOPBACKS = ("127.0.0.1", "::1")


def skip_without_ipv6():
    try:
        with socket.socket(socket.AF_INET6) as probe:
            probe.bind(("::1", 0))
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")


def isolated(request):
    """Whether loopback is the only interface. If not, run this test again where it is."""
    if os.environ.get("IN_NETWORK_NAMESPACE"):
        with socket.socket() as control:
            set_flags, up = 0x8914, 1
            fcntl.ioctl(control, set_flags, struct.pack("16sH22x", b"lo", up))
        return True
    skip_without_ipv6()
    if sys.platform != "linux":
        pytest.skip("only Linux has network namespaces")
    unshare = [tool("unshare"), "--map-root-user", "--net"]
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("this machine allows no network namespace")
    again = [*unshare, sys.executable, "-m", "pytest", "-q", request.node.nodeid]
    env = os.environ | {"IN_NETWORK_NAMESPACE": "1"}
    done = subprocess.run(again, cwd=ROOT, env=env, capture_output=True, text=True)
    assert "1 passed" in done.stdout, done.stdout + done.stderr
    return False


def fetch(host, port, target):
    with contextlib.closing(http.client.HTTPConnection(host, port, timeout=60)) as connection:
        connection.request("GET", target)
        return connection.getresponse().read()


def port_in_log(process, host):
    pattern = rf"ing .*on \w+://\[{host}\]:(\d+)"
    eventually(lambda: re.search(pattern, process.log) or process.popen.poll() is not None)
    assert process.popen.poll() is None, process.log
    return int(re.search(pattern, process.log)[1])


def test_the_wildcard_has_one_spelling():
    assert parse_listen("[::0]:80", "--listen") == ("::", 80)


def test_a_group_meets_at_a_broker_on_ipv6(lab):
    skip_without_ipv6()
    broker = lab.spawn(*COMMAND, "broker", "--listen", "[::1]:0")
    url = f"mqtt://[::1]:{port_in_log(broker, '::1')}"
    for name in "ab":
        lab.node(name, lab.scenario(""), url, "--capacity", 1)
    settled(url, "ab")


def test_a_node_on_the_wildcard_takes_both_families(request, lab):
    if not isolated(request):
        return
    origin, log, monitor = request.getfixturevalue("edge").origin, lab.folder / "log", free_port()
    serving = ["--origin", origin.url, "--listen", "[::]:0", "--access-log", log]
    node = lab.spawn(
        *COMMAND, "node", "a", "--capacity", 9, *serving, "--metrics", f"[::]:{monitor}"
    )
    port = port_in_log(node, "::")
    for number, host in enumerate(LOOPBACKS):
        target = f"/{number}"
        for _ in ("a miss", "a hit"):
            assert fetch(host, port, target) == body_of(target)
        assert origin.requests_for(target)[0]["X-Forwarded-For"] == host
    eventually(lambda: len(log.read_text().splitlines()) == 4)
    clients = sorted(line.split()[0] for line in log.read_text().splitlines())
    assert clients == sorted(2 * LOOPBACKS)
    for host in LOOPBACKS:
        assert b"equicache_members" in fetch(host, monitor, "/metrics")
    error = cli("node", "b", "--capacity", 9, *serving[:3], f"[::]:{origin.server_port}", check=3)
    assert f"cannot listen on [::]:{origin.server_port}" in error.stderr


def test_the_broker_on_the_wildcard_takes_both_families(request, lab):
    if not isolated(request):
        return
    assert "without credentials" in cli("broker", "--listen", "[::]:0", check=2).stderr
    accounts = ["--credentials", lab.folder / "keys", "--member", "a", "--member", "b"]
    port = port_in_log(lab.spawn(*COMMAND, "broker", "--listen", "[::]:0", *accounts), "::")

    def url(name, host):
        password = (lab.folder / "keys" / f"{name}.password").read_text().strip()
        return f"mqtt://{name}:{password}@{host}:{port}"

    lab.node("a", lab.scenario(""), url("a", "127.0.0.1"), "--capacity", 1)
    lab.node("b", lab.scenario(""), url("b", "[::1]"), "--capacity", 1)
    settled(url("operator", "[::1]"), "ab")
