"""`--metrics`: Prometheus metrics at /metrics, and a health check at /health."""

import contextlib
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from typing import Any

from aiohttp import web
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from equicache._protocols.group.member import Member
from equicache._runtime.web import listening
from equicache._wire.endpoint import Traffic

Histogram = tuple[list[tuple[str, float]], float]  # counts up to each bound, and the sum
Labelled = list[tuple[dict[str, str], int]]  # values, each with its own labels
# A name, its help, and a value or one per source or peer. Values in `_seconds` are histograms.
Sample = tuple[str, str, float | dict[str, int] | dict[str, Histogram] | Labelled]
_KINDS = {"total": CounterMetricFamily, "seconds": HistogramMetricFamily}


def member_metrics(member: Member, traffic: Traffic, placed: int) -> list[Sample]:
    coordinator = member.coordinator
    certificate = member.outcome.certificate if member.outcome else None
    samples: list[Sample] = [
        (
            "members",
            "Members that this node believes live, itself included.",
            len(coordinator.membership.incarnations()) if coordinator else 0,
        ),
        ("epoch", "The last committed epoch.", member.memory.epoch),
        ("current", "1 if that epoch covers the live members and all demand.", member.current),
        ("placement_objects", "Objects that it has chosen to keep.", placed),
        ("messages_published_total", "Payloads sent to other nodes.", traffic.messages),
        ("published_bytes_total", "Bytes sent to other nodes.", traffic.published),
        ("delivered_bytes_total", "Bytes received from the broker.", traffic.delivered),
        ("messages_dropped_total", "Payloads dropped as malformed.", traffic.dropped),
    ]
    if certificate:
        samples += [
            ("cost", "This node's cost in the group.", certificate.cost),
            ("cost_alone", "What it would cost alone.", certificate.cost_alone),
            ("regret", "What its best change would save.", certificate.regret),
        ]
    return samples


class _Samples(Collector):
    """Turns samples into Prometheus metrics. The end of a name decides its type and its label."""

    def __init__(self, read: Callable[[], Iterable[Sample]]) -> None:
        self._read = read

    def collect(self) -> Iterator[Metric]:
        for name, text, value in self._read():
            if isinstance(value, list):
                counter = CounterMetricFamily(f"equicache_{name}", text)
                for own_labels, count in value:
                    counter.add_sample(f"equicache_{name}", own_labels, count)
                yield counter
                continue
            rows: dict[str, Any] = value if isinstance(value, dict) else {"": value}
            label = "peer" if name.endswith("_peer") else "source"
            kind: Any = _KINDS.get(name.rpartition("_")[2], GaugeMetricFamily)
            family = kind(f"equicache_{name}", text, labels=[] if "" in rows else [label])
            for source, row in rows.items():
                labels = [source] if source else []
                if isinstance(row, tuple):
                    buckets, total = row
                    family.add_metric(labels, buckets, total)
                else:
                    family.add_metric(labels, row)
            yield family


@contextlib.asynccontextmanager
async def monitoring(
    host: str,
    port: int,
    samples: Callable[[], Iterable[Sample]],
    health_error: Callable[[], str | None],
) -> AsyncIterator[None]:
    registry = CollectorRegistry()
    registry.register(_Samples(samples))
    ProcessCollector(registry=registry)

    async def handle(request: web.BaseRequest) -> web.Response:
        if request.path == "/metrics":
            kind = "text/plain; version=0.0.4; charset=utf-8"
            return web.Response(body=generate_latest(registry), headers={"Content-Type": kind})
        if request.path != "/health":
            return web.Response(status=404, text="Try /metrics or /health.\n")
        problem = health_error()
        return web.Response(status=503 if problem else 200, text=f"{problem or 'ok'}\n")

    async with listening(web.Server(handle, access_log=None), host, port):
        yield
