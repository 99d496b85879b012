"""Assembles a long-lived node from its options."""

import contextlib
import os
import secrets
import tempfile
from pathlib import Path

from equicache._cache.node import CacheNode
from equicache._catalogue import PROTOCOLS, rulebook
from equicache._model.errors import InputError
from equicache._model.hosts import Address
from equicache._model.playable import demand_problem
from equicache._model.setup import Setup
from equicache._protocols.group.member import Member, Memory
from equicache._runtime.address import Broker
from equicache._runtime.daemon import Daemon
from equicache._runtime.state import StateDirectory
from equicache._serving.options import ServingOptions
from equicache._serving.routing.naming import UrlNaming
from equicache._serving.routing.router import UpstreamsRouter
from equicache._wire.endpoint import DEFAULT_MAX_PAYLOAD, Endpoint, new_incarnation


async def run_node(
    setup: Setup,
    broker: Broker | None,
    state_path: Path | None,
    metrics: Address | None,
    serving: ServingOptions | None,
) -> None:
    rules, entry = setup.rules, setup.entries[0]
    parts = PROTOCOLS[rules.protocol]
    if parts.machine is None:
        raise InputError(
            f"{setup.label}: {rules.protocol} is computed centrally and has no nodes: use run"
        )
    if serving is not None and not parts.serves:
        able = " or ".join(name for name, other in PROTOCOLS.items() if other.serves)
        raise InputError(f"{setup.label}: only a {able} node can serve traffic")
    if serving is not None and rules.tsls.pact:
        raise InputError(
            f"{setup.label}: a serving node cannot have pact = true: "
            "its policy already keeps what is best for the group, as long as that pays"
        )
    async with contextlib.AsyncExitStack() as stack:
        memory = Memory(setup.demand(entry.name))
        state = None
        if state_path is not None:
            state = stack.enter_context(
                contextlib.closing(StateDirectory(state_path, rules.group, entry.name))
            )
            memory = state.load(memory)
            if problem := demand_problem(rules, entry, memory.demand):
                raise InputError(
                    f"{state_path}: the saved demand does not suit this node: {problem}"
                )
        max_payload = broker.max_payload if broker else DEFAULT_MAX_PAYLOAD
        endpoint = Endpoint(rules.group, entry.name, new_incarnation(), max_payload)
        book = rulebook(rules)
        pid = os.getpid()
        service = None
        if serving is None:
            member = Member(book, entry, endpoint, memory, live=True, pid=pid)
            daemon = Daemon(member, endpoint, broker, state)
        else:
            from equicache._serving.service import Service

            key = secrets.token_bytes(32)
            router = serving.router
            node = CacheNode(
                book,
                entry,
                endpoint,
                memory,
                pid=pid,
                origin=router.identity,
                key=key,
                trust_mode=serving.trust_mode,
                naming=UrlNaming(router) if isinstance(router, UpstreamsRouter) else None,
            )
            member = node.member
            daemon = Daemon(node, endpoint, broker, state)
            home = state_path or Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix="equicache-"))
            )
            service = Service(node, serving, home / "objects", daemon.link.wake)
            await stack.enter_async_context(service.running())
        if metrics is not None:
            from equicache._runtime.monitor import Sample, member_metrics, monitoring

            def samples() -> list[Sample]:
                placed = len(node.policy.stored if service else memory.placement)
                own = member_metrics(member, endpoint.traffic, placed)
                return own + (service.metrics() if service else [])

            def health_error() -> str | None:
                return daemon.health_error() or member.health_error()

            await stack.enter_async_context(monitoring(*metrics, samples, health_error))
        await daemon.run(service)
