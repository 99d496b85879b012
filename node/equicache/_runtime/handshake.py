"""Why does a broker take the connection and then say nothing? The client library cannot tell."""

import socket
import ssl

from equicache._runtime.address import Broker

TIMEOUT_S = 1.0


def tls_hint(broker: Broker) -> str | None:
    """Try a TLS handshake of our own, and say what is wrong with it, if anything. This blocks."""
    context = broker.tls_context()
    if context is None:  # Nothing is sent over this, so any certificate will do.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    try:
        with (
            socket.create_connection((broker.host, broker.port), TIMEOUT_S) as plain,
            context.wrap_socket(plain, server_hostname=broker.host) as secure,
        ):
            if broker.tls:
                secure.recv(1)  # Under TLS 1.3, a refusal comes after the handshake.
                return None
    except ssl.SSLError as error:
        alert = "ALERT" in (error.reason or "")
        if broker.tls and not isinstance(error, ssl.SSLCertVerificationError):
            if alert:
                return _refusal(broker, error.reason)
            return "the port may not speak TLS: try mqtt://"
        if broker.tls or not alert:
            return None
    except (OSError, UnicodeError):
        return None
    return "the port speaks TLS: write mqtts://"


def _refusal(broker: Broker, alert: str) -> str:
    if broker.cert_file is None:
        return "it asks for a client certificate: give --cert-file and --key-file"
    why = alert.partition("ALERT_")[2].replace("_", " ").lower()
    return f"it does not accept the client certificate {broker.cert_file} ({why})"
