"""The memory of `watch` on a busy group."""

import subprocess

from benchmarks.measure import peak_bytes
from support.processes import COMMAND, eventually, free_port
from support.watching import beat, busy_group, fetch, payloads, publish

BATCH = 10_000


def memory(lab):
    """Every message has a new sender, a browser looks, and nobody reads standard output."""
    broker, port = (
        lab.broker("mosquitto", "allow_anonymous true\nmax_queued_messages 0"),
        free_port(),
    )
    command = [*COMMAND, "watch", "--broker", broker.url, "--listen", f"127.0.0.1:{port}"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    try:
        while b"listening" not in process.stderr.readline():
            assert process.poll() is None
        peaks, sent = [], 0
        for total in (100_000, 1_000_000):
            while sent < total:
                last = f"last-{sent}-of-batch"
                publish(broker.port, [*busy_group(sent, BATCH), *payloads(last, beat(1))])
                eventually(lambda last=last: last in fetch(f"http://127.0.0.1:{port}/"))
                sent += BATCH
            peaks.append(peak_bytes(process.pid) / 1e6)
    finally:
        process.kill()
        process.wait()
    few, many = peaks
    print(f"100,000 messages {few:.0f} MB; 1,000,000 {many:.0f} MB: {many / few:.3f} times")
