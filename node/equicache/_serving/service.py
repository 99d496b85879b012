"""Puts the parts of a serving node together, and runs them beside its member."""

import asyncio
import contextlib
import gc
import logging
import signal
import socket
import sys
from collections.abc import AsyncIterator, Callable, Coroutine
from pathlib import Path
from typing import Any

import numpy.ma  # noqa: F401  # numpy would import it later, when no file may be left to open.
from aiohttp import web
from aiohttp.http import HttpProcessingError
from multidict import CIMultiDict

from equicache._cache.node import CacheNode
from equicache._cache.peers.trust import TrustMode
from equicache._model.arrays import fingerprint
from equicache._model.errors import GroupError, InputError
from equicache._model.hosts import join_address
from equicache._protocols.machine import Action, Evict, Prefetch
from equicache._serving.access_log import AccessLog
from equicache._serving.fill.fetcher import MOVERS, Fetcher
from equicache._serving.fill.sources import Sources
from equicache._serving.fill.verifier import Verifier
from equicache._serving.meter import Meter
from equicache._serving.metrics import serving_metrics
from equicache._serving.options import ServingOptions
from equicache._serving.server.bypass import Passage
from equicache._serving.server.fast_path import Server
from equicache._serving.server.peer_handler import Uploads
from equicache._serving.server.proxy import Proxy
from equicache._serving.server.tls import Certificate
from equicache._serving.storage.store import Store
from equicache._serving.upstream.origin_client import MAX_HEADER_BYTES, Upstream, tls_context
from equicache._serving.upstream.peer_client import Peers

log = logging.getLogger("equicache")

MAX_TARGET_BYTES = 16_000
IDLE_CONNECTION_S = 75.0
DRAIN_S = 3.0  # for responses under way at a stop
PURGE_WAIT_S = 0.5
_HOUSEKEEPING_S = 0.25


class Service:
    """The HTTP and disk shell around a CacheNode."""

    def __init__(
        self, node: CacheNode, options: ServingOptions, directory: Path, wake: Callable[[], None]
    ) -> None:
        """`poke` tells the MQTT shell that the node's deadline may have changed."""
        self._node, self._options, self._wake = node, options, wake
        self._clock = asyncio.get_running_loop().time
        path = options.access_log
        self._meter = meter = Meter(AccessLog(path, json=options.json_log) if path else None)
        tls = tls_context(options)  # Bad input is refused before the store is touched.
        self._certificate = Certificate(*options.tls) if options.tls else None
        gc.disable()  # A large index would be walked again and again while it is built.
        try:
            self._store = store = Store(directory, options.origin.identity, node, wake)
        finally:
            gc.freeze()  # And later, each full collection would hold up every hit.
            gc.enable()
        self._upstream = upstream = Upstream(options, tls, store.vault.clock, meter)
        peers = self._peers = Peers(
            node.directory, upstream, meter, trusting=node.trust_mode is TrustMode.MEMBERS
        )
        verifier = (
            Verifier(store, upstream, peers, node.directory, node.verifications, meter)
            if node.trust_mode is TrustMode.ORIGIN
            else None
        )
        self._fetcher = Fetcher(
            store, upstream, Sources(upstream, peers, verifier, node.directory, wake)
        )
        self._proxy = Proxy(
            node.member.entry.name,
            store,
            self._fetcher,
            Passage(store, upstream, self._invalidate),
            Uploads(
                node.member.entry.name,
                store,
                self._fetcher.board,
                meter,
                node.directory.key,
                options.upload_limit,
            ),
            meter,
        )

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        options = self._options
        (host, port), certificate = options.listen, self._certificate
        server = Server(
            self._proxy.handle,
            self._proxy,
            access_log=None,
            logger=_server_log(),
            auto_decompress=False,
            keepalive_timeout=IDLE_CONNECTION_S,
            max_line_size=MAX_TARGET_BYTES,
            max_field_size=MAX_HEADER_BYTES,
        )
        runner = web.ServerRunner(server, shutdown_timeout=DRAIN_S / 2)
        await runner.setup()
        try:
            try:
                await web.TCPSite(
                    runner,
                    host,
                    port,
                    backlog=1024,
                    ssl_context=certificate.context if certificate else None,
                ).start()
            except OSError as error:
                raise GroupError(f"cannot listen on {host}:{port}: {error.strerror}") from None
            port = runner.addresses[0][1]
            if options.upload_limit != 0:  # Without an address, peers do not count on this node.
                public = socket.gethostname() if host in ("0.0.0.0", "::") else host
                self._node.directory.address = join_address(*(options.advertise or (public, port)))
            if certificate is not None:
                self._node.directory.use_certificate(certificate.digest)
                if sys.platform != "win32":
                    asyncio.get_running_loop().add_signal_handler(
                        signal.SIGHUP, self._reload, certificate
                    )
            scheme = "https" if certificate else "http"
            log.info(
                "serving %s on %s://%s", options.origin.identity, scheme, join_address(host, port)
            )
            yield
        finally:
            await runner.cleanup()
            await self._fetcher.close()
            await self._upstream.close()
            await self._peers.close()
            await self._store.close()
            self._flush_log()

    def perform(self, action: Action) -> bool:
        """Say whether what had to be saved is on the disk."""
        if isinstance(action, Evict):
            surely = self._node.trust_mode is TrustMode.MEMBERS or not action.reported_by_peer
            self._fetcher.board.spoil(action, surely=surely)
            return self._store.invalidate(action, surely=surely)
        if isinstance(action, Prefetch):
            self._fetcher.wishes.add(action.name, action.size, CIMultiDict())
        return True

    def jobs(self) -> list[Coroutine[None, None, None]]:
        """Return the work that must run for as long as the node does."""
        return [self._keep_house(), *(self._fetcher.move() for _ in range(MOVERS))]

    def metrics(self) -> list[tuple[str, str, Any]]:
        return serving_metrics(self._node, self._store, self._meter)

    async def _invalidate(self, targets: list[str]) -> None:
        """Return once the broker has passed the news on, so that the client's next read sees it."""
        directory, group = self._node.directory, self._node.membership
        for action in self._node.invalidate(
            [*map(fingerprint, dict.fromkeys(targets))], self._clock()
        ):
            self.perform(action)
        self._wake()
        awaited, give_up = directory.invalidations.count, self._clock() + PURGE_WAIT_S
        while group.in_touch and directory.peers and directory.invalidations.count_echoed < awaited:
            if self._clock() > give_up:
                return
            await asyncio.sleep(0.002)

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(_HOUSEKEEPING_S)
            self._flush_log()
            await self._peers.tidy()
            await self._store.tidy()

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


def _server_log() -> logging.Logger:
    """Clients' malformed requests get their 400, and no traceback in the operator's log."""
    logger = logging.getLogger("equicache.http")
    logger.filters = [
        lambda record: not (record.exc_info and isinstance(record.exc_info[1], _CLIENTS_FAULT))
    ]
    return logger


_CLIENTS_FAULT = (HttpProcessingError, ConnectionError)
