"""`equicache watch` as a process, with real brokers."""

import asyncio
import contextlib
import json
import os
import signal
import socket
import subprocess
import threading
import urllib.error

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from equicache._watch import printer, server
from equicache._wire import messages as m
from support import EXAMPLES
from support.certificates import certificate
from support.processes import COMMAND, PATIENCE_S, cli, eventually, free_port, listening, settled
from support.watching import beat, fetch, payloads, prints, publish, text_of, watch


@contextlib.contextmanager
def topics_heard(port):
    heard, ready = [], threading.Event()
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _, __, message: heard.append(message.topic)
    client.on_subscribe = lambda *_: ready.set()
    client.connect("127.0.0.1", port)
    client.subscribe("#")
    client.loop_start()
    try:
        assert ready.wait(PATIENCE_S)
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()


def test_it_tells_an_epoch_and_starts_none(lab, broker):
    names = ["north", "south"]
    for name in names:
        lab.node(name, lab.scenario(""), broker.url, "--capacity", 2)
    before = settled(broker.url, names)["epoch"]
    # A node's variable must not make it serve a page.
    port = free_port()
    text = watch(lab, broker.url, env=os.environ | {"EQUICACHE_LISTEN": f"127.0.0.1:{port}"})
    data = watch(lab, broker.url, "--json")
    prints(data, "is a member", 2)
    assert settled(broker.url, names)["epoch"] == before and not listening(port)
    *_, note, verdict = cli("status", "--broker", broker.url, "--wait", 30).stdout.splitlines()
    assert note.startswith("There is no demand yet") and verdict.startswith("Nash equilibrium")
    cli("inject", EXAMPLES / "two-caches.csv", "--broker", broker.url)
    for process in (text, data):
        prints(process, f"committed epoch {before + 1}", 2)
    assert "Z  DT       north announces capacity C = 2 and rate ρ = 30\n" in text.log
    assert "Z  phase 1  north evicts 2 and inserts 2 in round 1 (exact list: 32" in text.log
    events = [json.loads(line) for line in data.log.splitlines() if line.startswith("{")]
    assert all(isinstance(e["time"], float) and e["node"] and e.get("phase", 1) for e in events)
    for name in names:
        phases = [e["phase"] for e in events if e["node"] == name and "phase" in e]
        assert list(dict.fromkeys(phases)) == ["DT", "0", "1"]
    assert (text.stop(signal.SIGINT), data.stop(signal.SIGTERM)) == (0, 0)


def test_it_publishes_nothing_unless_someone_looks_and_leaves_no_will(lab):
    broker = lab.broker("mosquitto")
    with topics_heard(broker.port) as heard:
        plain, unseen = watch(lab, broker.url), watch(lab, broker.url, page=True)
        fetch(unseen.url, "HEAD")
        publish(broker.port, [("equicache/default/all/a", b"junk")])
        for process in (plain, unseen):
            prints(process, "skipped 1 malformed message")  # By now it has ticked.
            process.stop()
        seen = watch(lab, broker.url, "--group", "other", page=True)
        fetch(seen.url)
        eventually(lambda: "equicache/other/control" in heard)
    assert set(heard) == {"equicache/default/all/a", "equicache/other/control"}


def test_it_waits_for_a_broker_and_survives_its_restart_and_its_silence(lab):
    broker = lab.broker("mosquitto")
    broker.stop()
    process = lab.spawn(*COMMAND, "watch", "--broker", broker.url)
    prints(process, "cannot connect to the broker")
    for times in (1, 2):
        broker.start()
        prints(process, "listening to the group default", times)
        junk = [("equicache/default/all/a", b"\xff" * n) for n in range(3)]
        publish(broker.port, [*junk, *payloads("a", beat(times, committed=times, computing=60))])
        prints(process, f"epoch {times}")
        prints(process, f"skipped {3 * times} malformed messages")
        if times == 1:
            broker.stop()
            prints(process, "lost the broker")
    broker.send(signal.SIGSTOP)
    prints(process, "it does not answer")


@pytest.mark.parametrize("kind", ["embedded", "mosquitto", "nats"])
def test_it_hears_only_its_own_group(lab, kind):
    broker = lab.nats()[0] if kind == "nats" else lab.broker(kind)
    process = watch(lab, broker.url, "--group", "def")
    [(topic, payload)] = payloads("stranger", beat(1))
    publish(broker.port, [(topic, payload), ("equicache/def/all/own", payload)])
    prints(process, "own is a member")
    assert "stranger" not in process.log


def test_a_refusal_and_bad_options_are_errors(lab):
    keys = lab.folder / "keys"
    broker = lab.broker("embedded", arguments=["--credentials", keys, "--member", "a"])
    member = f"a:{(keys / 'a.password').read_text().strip()}"
    for account, why in (("operator:wrong", "Not authorized"), (member, "access rules")):
        done = cli("watch", "--broker", broker.url.replace("//", f"//{account}@"), check=3)
        assert why in done.stderr and account.partition(":")[2] not in done.stderr
    for option, value in (("--group", "a/b"), ("--listen", "nowhere")):
        assert option in cli("watch", "--broker", broker.url, option, value, check=2).stderr
    taken = f"127.0.0.1:{broker.port}"
    assert (
        "cannot listen" in cli("watch", "--broker", broker.url, "--listen", taken, check=3).stderr
    )


def test_it_speaks_tls_and_says_why_a_handshake_fails(lab):
    ca = certificate(lab.folder, "ca")
    cert, key = certificate(lab.folder, "broker", host="IP:127.0.0.1", ca=ca)
    broker = lab.broker("mosquitto", f"allow_anonymous true\ncertfile {cert}\nkeyfile {key}")
    url = broker.url.replace("mqtt:", "mqtts:")
    process = watch(lab, url, "--ca-file", ca[0])
    lab.node("north", lab.scenario(""), url, "--capacity", 2, "--ca-file", ca[0])
    prints(process, "north announces epoch 1")
    prints(lab.spawn(*COMMAND, "watch", "--broker", url), "certificate verify failed")


def test_names_stay_text_in_a_pipe_and_closing_it_ends_the_command(lab):
    broker = lab.broker("mosquitto")
    process = subprocess.Popen(
        [*COMMAND, "watch", "--broker", broker.url],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    try:
        assert b"listening" in process.stderr.readline()
        seats = (m.Seat("\x1b[2J\n", 1, 0),)
        publish(broker.port, payloads("zürich", m.Epoch(5, 1, 1, seats)))
        assert process.stdout.readline().endswith(b"z\\xfcrich announces epoch 1 for \\x1b[2J\\n\n")
        process.stdout.close()
        assert process.wait(PATIENCE_S) == 0 and process.stderr.read() == b""
    finally:
        process.kill()
        process.wait()


def test_a_stalled_reader_loses_lines_and_holds_nothing_up(monkeypatch):
    monkeypatch.setattr(printer, "MAX_WAITING_BYTES", 10_000)
    reading, writing = os.pipe()
    with open(reading) as source, open(writing, "w") as sink:  # noqa: PTH123
        out = printer.Printer(sink, pytest.fail)
        for number in range(10_000):
            out.print(f"{number:099}")
        assert out.dropped > 9000  # The pipe itself holds some.
        kept = [int(source.readline()) for _ in range(10_000 - out.dropped)]
        assert kept == sorted(kept)
        eventually(lambda: out._queued == out._written)
        out.print("again")
        out.close()
        assert source.readline() == "again\n"


def test_the_page_is_read_only_and_idle_connections_do_not_lock_it(lab):
    process = watch(lab, lab.broker("mosquitto").url, page=True)
    for path, method, status in (("", "POST", 405), ("", "DELETE", 405), ("x", "GET", 404)):
        with pytest.raises(urllib.error.HTTPError) as refusal:
            fetch(process.url + path, method)
        assert refusal.value.code == status
    with contextlib.ExitStack() as stack:
        idle = []
        for number in range(server.MAX_CONNECTIONS + 8):
            address = ("127.0.0.1", process.port)
            idle.append(stack.enter_context(socket.create_connection(address, PATIENCE_S)))
            idle[-1].sendall([b"GET / HT", b"GET / HTTP/1.1\r\nHost: a\r\n"][number % 2])
        with socket.create_connection(address, PATIENCE_S) as garbled:
            garbled.sendall(b"\x00 nonsense\r\n\r\n")
            assert b" 400 " in garbled.recv(100)
        assert "No member is live" in text_of(fetch(process.url))
        with contextlib.suppress(ConnectionResetError):
            assert idle[0].recv(1) == b""
        assert process.stop(signal.SIGTERM) == 0


@pytest.mark.parametrize(("limit", "value"), [("CONNECTION_S", 0.05), ("MAX_CONNECTIONS", 1)])
async def test_each_limit_closes_an_idle_connection(monkeypatch, limit, value):
    monkeypatch.setattr(server, "CONNECTION_S", 10 * PATIENCE_S)
    monkeypatch.setattr(server, limit, value)
    async with server.serving("127.0.0.1", 0, None, None) as port, asyncio.timeout(PATIENCE_S):
        links = [await asyncio.open_connection("127.0.0.1", port) for _ in range(2)]
        with contextlib.suppress(ConnectionResetError):
            assert await links[0][0].read() == b""
        for _, writer in links:
            writer.close()
