"""HTTPS on the listening address, with a certificate that can be replaced while it runs."""

import hashlib
import re
import ssl
from pathlib import Path

from equicache._model.errors import InputError
from equicache._model.keys import load_key_pair

_PEM = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)


class Certificate:
    """The node's certificate and key, and the SHA-256 by which peers recognise it."""

    def __init__(self, cert_file: Path, key_file: Path) -> None:
        self._files = cert_file, key_file
        self._current, self.digest = self._load()
        # The listening socket keeps this context, which hands each connection to the current one.
        self.context = self._current
        self.context.sni_callback = self._choose

    def reload(self) -> None:
        """Raises InputError, and then keeps what it had."""
        self._current, self.digest = self._load()

    def _choose(self, connection: ssl.SSLObject | ssl.SSLSocket, _name: object, _: object) -> None:
        connection.context = self._current

    def _load(self) -> tuple[ssl.SSLContext, bytes]:
        context, first = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), self._leaf()
        load_key_pair(context, *self._files)
        if self._leaf() != first:
            raise InputError(f"{self._files[0]}: the file changed while it was being read")
        return context, hashlib.sha256(first).digest()

    def _leaf(self) -> bytes:
        path = self._files[0]
        try:
            if match := _PEM.search(path.read_text(encoding="latin-1")):
                return ssl.PEM_cert_to_DER_cert(match[0])
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except ValueError:
            pass
        raise InputError(f"{path}: it holds no PEM certificate")
