"""Loads a TLS certificate and its key, with errors that name the file at fault."""

import ssl
from pathlib import Path

from equicache._model.errors import InputError


def load_key_pair(context: ssl.SSLContext, cert_file: Path, key_file: Path) -> None:
    def no_passphrase() -> bytes:  # OpenSSL would otherwise ask at the terminal.
        raise InputError(f"{key_file}: the key has a passphrase, which cannot be given")

    try:
        for path in (cert_file, key_file):
            path.open("rb").close()
        context.load_cert_chain(cert_file, key_file, no_passphrase)
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED", "KEY_TYPE_MISMATCH"):
            raise InputError(f"{key_file}: this is not the key of {cert_file}") from None
        raise InputError(f"{cert_file}, {key_file}: no usable PEM certificate and key") from None
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
