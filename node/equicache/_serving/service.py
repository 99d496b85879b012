"""Puts the parts of a serving node together, and runs them beside its member."""

import asyncio
import contextlib
import gc
import logging
import signal
import socket
import sys
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from pathlib import Path
from typing import Any

# numpy would import this on first use, which fails if the node is out of file descriptors by then.
import numpy.ma  # noqa: F401
from aiohttp import web
from aiohttp.http import HttpProcessingError

from equicache._cache.node import CacheNode
from equicache._cache.peers.trust import TrustMode
from equicache._cache.traffic import TrafficCounts
from equicache._model.errors import GroupError, InputError
from equicache._model.hosts import join_address
from equicache._model.listening import to_bind
from equicache._protocols.machine import Action, Evict, Prefetch
from equicache._serving.access_log import AccessLog
from equicache._serving.fill import prefetch
from equicache._serving.fill.accounting import Accounting
from equicache._serving.fill.fetch import Purge
from equicache._serving.fill.fetcher import Fetcher
from equicache._serving.fill.sources import Sources
from equicache._serving.fill.verifier import Verifier
from equicache._serving.http.cache_status import CacheStatus
from equicache._serving.http.hops import Via
from equicache._serving.metrics import Meter, serving_metrics
from equicache._serving.options import ServingOptions
from equicache._serving.routing import messages
from equicache._serving.routing.naming import UrlNaming
from equicache._serving.routing.route import Route
from equicache._serving.routing.router import MAX_TARGET_BYTES, UpstreamsRouter
from equicache._serving.server.bypass import Bypasser
from equicache._serving.server.connection import Server
from equicache._serving.server.fast_path import FastPath
from equicache._serving.server.front import Front
from equicache._serving.server.gateway import Gateway
from equicache._serving.server.own_pages import OwnPages
from equicache._serving.server.peer_handler import PeerHandler, UploadLimit
from equicache._serving.server.proxy import Proxy
from equicache._serving.server.tls import Certificate
from equicache._serving.storage.store import Store
from equicache._serving.upstream.origin_client import OriginClient
from equicache._serving.upstream.peer_client import PeerClient
from equicache._serving.upstream.peer_links import PeerLinks
from equicache._serving.upstream.session import MAX_HEADER_BYTES, MAX_HEADERS
from equicache._serving.upstream.transport import Certificates, Transport

log = logging.getLogger("equicache")

IDLE_CONNECTION_S = 75.0
DRAIN_S = 3.0  # for responses under way at a stop
INVALIDATION_WAIT_S = 0.5  # at most, for the broker to pass an invalidation on
_INVALIDATION_POLL_S = 0.002
_HOUSEKEEPING_S = 0.25
_BACKLOG = 1024


class Service:
    """The HTTP and disk shell around a CacheNode."""

    def __init__(
        self, node: CacheNode, options: ServingOptions, folder: Path, wake: Callable[[], None]
    ) -> None:
        """`wake` tells the MQTT shell that the node's deadline may have changed."""
        self._node, self._options, self._wake = node, options, wake
        self._clock = asyncio.get_running_loop().time
        router, path = options.router, options.access_log
        node.traffic.update({upstream.name: TrafficCounts() for upstream in router.upstreams})
        # These three can refuse bad input, so they come before the store is touched.
        access_log = AccessLog(path, json=options.json_log) if path else None
        certificates = Certificates(router.upstreams)
        self._certificate = Certificate(*options.tls) if options.tls else None
        with _hidden_from_the_garbage_collector():
            self._store = store = Store(folder, router.identity, node, wake)

        if isinstance(node.naming, UrlNaming):
            node.naming.stored_head = store.latest_head

        name, directory = node.member.entry.name, node.directory
        self._meter = meter = Meter(access_log, node.traffic)
        via = Via()
        self._transport = Transport(certificates, options.outbound_proxy, via)
        origin = OriginClient(self._transport, options.default_ttl, store.now, meter)
        accounting = Accounting(node.policy)
        self._links = PeerLinks(directory, node.trust_mode, accounting.charge_probe)
        peers = PeerClient(directory, self._links, origin, meter, options.peer_slowdown)
        verifier = Verifier(store, origin, peers, directory, node.verifications, accounting, meter)
        sources = Sources(
            origin, peers, verifier, node.trust_mode, directory, node.policy.prices, wake
        )
        self._fetcher = fetcher = Fetcher(store, origin, sources, accounting)

        status = CacheStatus(name, says_why_uncached=isinstance(router, UpstreamsRouter))
        bypasser = Bypasser(router, store, origin, sources, self._invalidate)
        limit = UploadLimit(options.upload_limit)
        peer_handler = PeerHandler(name, directory.key, store, fetcher, limit, meter)
        proxy = Proxy(status, store, fetcher, accounting, bypasser, meter)
        self._fast_path, own_pages = None, None
        if isinstance(router, UpstreamsRouter):
            own_pages = OwnPages(name, router, meter)
        else:
            self._fast_path = FastPath(status, router.upstreams[0], store, accounting, meter)
        gateway = Gateway(proxy, fetcher)
        self._front = Front(status, router, proxy, gateway, peer_handler, own_pages, via, meter)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        server = Server(
            self._front.handle,
            self._fast_path,
            access_log=None,
            logger=_server_log(),
            auto_decompress=False,
            keepalive_timeout=IDLE_CONNECTION_S,
            max_line_size=MAX_TARGET_BYTES,
            max_field_size=MAX_HEADER_BYTES,
            max_headers=MAX_HEADERS,
        )
        # aiohttp waits twice: for the handlers to end, and again after cancelling them.
        runner = web.ServerRunner(server, shutdown_timeout=DRAIN_S / 2)
        await runner.setup()
        try:
            await self._listen(runner)
            yield
        finally:
            await runner.cleanup()
            await self._fetcher.close()
            await self._transport.close()
            await self._links.close()
            await self._store.close()
            self._flush_log()

    def perform(self, action: Action) -> bool:
        """Carry out an action of the node. Say whether what had to be saved is on the disk."""
        if isinstance(action, Evict):
            # A node that does not trust its peers checks what they report with the origin.
            soft = action.reported_by_peer and self._node.trust_mode is TrustMode.ORIGIN
            self._fetcher.in_flight.invalidate(action, Purge.SOFT if soft else Purge.HARD)
            return self._store.invalidate(action, soft=soft)
        if isinstance(action, Prefetch):
            route = self._options.router.route_for_label(action.label)
            if route is not None and not route.has_secret:  # What a secret fetches is never stored.
                headers = messages.prefetch_request(route)
                self._fetcher.prefetch_queue.add(route, action.size, headers)
        return True

    def jobs(self) -> list[Coroutine[None, None, None]]:
        """Return the work that must run for as long as the node does."""
        workers = [
            prefetch.prefetch_for_ever(self._fetcher, self._store) for _ in range(prefetch.WORKERS)
        ]
        return [self._keep_house(), *workers]

    def metrics(self) -> list[tuple[str, str, Any]]:
        store = self._store
        return serving_metrics(
            self._node, self._meter, store_faults=store.disk.faults, evictions=store.evictions
        )

    async def _listen(self, runner: web.ServerRunner) -> None:
        """Open the port, and tell the peers where it is."""
        options, directory, certificate = self._options, self._node.directory, self._certificate
        host, port = options.listen
        tls = certificate.context if certificate else None
        site = web.TCPSite(runner, *to_bind(host, port), backlog=_BACKLOG, ssl_context=tls)
        try:
            await site.start()
        except OSError as error:
            address = join_address(host, port)
            raise GroupError(f"cannot listen on {address}: {error.strerror}") from None
        port = runner.addresses[0][1]  # The system chooses one if 0 was given.
        if options.upload_limit != 0:  # Without an address, peers do not count on this node.
            public = socket.gethostname() if host in ("0.0.0.0", "::") else host
            directory.address = join_address(*(options.advertise or (public, port)))
        if certificate is not None:
            directory.use_certificate(certificate.digest)
            if sys.platform != "win32":
                loop = asyncio.get_running_loop()
                loop.add_signal_handler(signal.SIGHUP, self._reload, certificate)
        address = f"{'https' if certificate else 'http'}://{join_address(host, port)}"
        log.info("serving %s on %s", options.router.description, address)

    async def _invalidate(self, routes: list[Route]) -> None:
        """Invalidate objects here and at the peers.

        This returns once the broker has echoed the news, so that the client's next request finds
        them gone at any node.
        """
        if not routes:
            return
        directory, group = self._node.directory, self._node.membership
        fingerprints = list(dict.fromkeys(route.key.fingerprint for route in routes))
        shared = all(route.is_shared for route in routes)
        for action in self._node.invalidate(fingerprints, self._clock(), shared=shared):
            self.perform(action)
        self._wake()
        awaited, give_up = directory.invalidations.count, self._clock() + INVALIDATION_WAIT_S
        while group.in_touch and directory.peers and directory.invalidations.count_echoed < awaited:
            if self._clock() > give_up:
                return
            await asyncio.sleep(_INVALIDATION_POLL_S)

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(_HOUSEKEEPING_S)
            self._flush_log()
            await self._links.keep_house()
            await self._store.keep_house()

    def _reload(self, certificate: Certificate) -> None:
        try:
            certificate.reload()
        except InputError as error:
            log.warning("%s; the certificate stays as it was", error)
            return
        self._node.directory.use_certificate(certificate.digest)
        self._wake()
        log.info("reloaded the certificate")

    def _flush_log(self) -> None:
        if self._meter.log:
            self._meter.log.flush()


@contextlib.contextmanager
def _hidden_from_the_garbage_collector() -> Iterator[None]:
    """For opening the store, which makes many objects that live long.

    The collector would walk them again and again while they are made. Later, each full collection
    would walk them too, and hold up every request meanwhile.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _server_log() -> logging.Logger:
    """Clients' malformed requests get their 400, and no traceback in the operator's log."""

    def is_our_fault(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        return not isinstance(error, HttpProcessingError | ConnectionError)

    logger = logging.getLogger("equicache.http")
    logger.filters = [is_our_fault]
    return logger
