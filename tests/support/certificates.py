"""Certificates for tests, made by OpenSSL as the manual says."""

import subprocess

from support import tool

_NEW = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"


def certificate(folder, name, *, host=None, ca=None):
    """Return the files of a certificate and its key. Without `ca`, it signs itself."""
    files = folder / f"{name}.crt", folder / f"{name}.key"
    options = ["-out", files[0], "-keyout", files[1], "-subj", f"/CN={name}"]
    options += ["-addext", f"subjectAltName={host}"] if host else []
    if ca is None:
        options += ["-addext", "keyUsage=keyCertSign,digitalSignature"]
    else:
        options += ["-CA", ca[0], "-CAkey", ca[1], "-addext", "basicConstraints=CA:FALSE"]
    subprocess.run([tool("openssl"), *_NEW.split(), *options], check=True, capture_output=True)
    return files
