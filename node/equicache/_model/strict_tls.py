"""Explains the certificates that Python refuses from 3.13 on, when it began to check strictly."""

import ssl

# By OpenSSL's X509_V_ERR codes: what is wrong, and what to do.
_FAULTS = {
    85: (
        "a certificate without authorityKeyIdentifier",
        "issue it again with authorityKeyIdentifier=keyid",
    ),
    86: (
        "a CA certificate without subjectKeyIdentifier",
        "issue it again with subjectKeyIdentifier=hash",
    ),
    89: (
        "a CA certificate whose basicConstraints are not critical",
        "issue it again with basicConstraints=critical,CA:TRUE",
    ),
    92: (
        "a CA certificate without keyUsage",
        "issue it again, with the same key and subject and "
        "`openssl req -x509 -addext keyUsage=critical,keyCertSign`",
    ),
}


def explain_strict_refusal(error: BaseException | None) -> str | None:
    """Return the cause and the remedy, if `error` comes from one of the strict checks."""
    if not isinstance(error, ssl.SSLCertVerificationError):
        return None
    if (found := _FAULTS.get(getattr(error, "verify_code", 0))) is None:
        return None
    fault, remedy = found
    return f"Python 3.13 and later refuse {fault}: {remedy}"
