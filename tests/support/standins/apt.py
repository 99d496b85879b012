"""A Debian archive, with signed indexes that are also served by hash."""

import base64
import hashlib
import lzma
import struct
import time
from email.utils import formatdate

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from support.standins.base import (
    StandIn,
    digests,
    gzipped,
    payload,
    refusal,
    sha256,
    static,
    tarred,
)

VERSION = "1.0+dfsg~rc1-1"  # apt escapes both signs in a URL.
INDEX = "main/binary-amd64"


class Archive(StandIn):
    """Each package is in a suite of its own name. A mirror serves the files of `original`."""

    kind = "apt"

    def __init__(self, original=None):
        super().__init__()
        self.url += "/debian"
        self._files = original._files if original else {}

    def publish(self, name):
        files = {f"{name}.bin": payload(f"apt {name}")}
        control = f"Package: {name}\nVersion: {VERSION}\nArchitecture: all\nMaintainer: Nobody <nobody@example.org>\nDescription: Random bytes\n"
        package = _deb(control, files)
        path = f"pool/main/{name[0]}/{name}/{name}_{VERSION}_all.deb"
        packages = (
            f"{control}Filename: {path}\nSize: {len(package)}\nSHA256: {sha256(package)}\n".encode()
        )
        packed = lzma.compress(packages, preset=0)
        release = [
            f"Suite: {name}",
            f"Codename: {name}",
            f"Date: {formatdate(time.time() - 60, usegmt=True)}",
            "Acquire-By-Hash: yes",
            "Architectures: amd64",
            "Components: main",
            "SHA256:",
            f" {sha256(packages)} {len(packages)} {INDEX}/Packages",
            f" {sha256(packed)} {len(packed)} {INDEX}/Packages.xz",
        ]
        self._files[path] = package
        self._files[f"dists/{name}/{INDEX}/Packages.xz"] = packed
        self._files[f"dists/{name}/{INDEX}/by-hash/SHA256/{sha256(packed)}"] = packed
        self._files[f"dists/{name}/InRelease"] = _clearsigned(release)
        return digests(files)

    def answer(self, request):
        body = self._files.get(request.path.removeprefix("/debian/"))
        # Like a plain web server, it states no lifetime.
        return refusal(404) if body is None else static(request, body)


def _deb(control, files):
    members = {
        "debian-binary": b"2.0\n",
        "control.tar.gz": gzipped(tarred({"./control": control.encode()})),
        "data.tar": tarred(files),
    }
    archive = b"!<arch>\n"
    for name, data in members.items():
        archive += f"{name:<16}{0:<12}{0:<6}{0:<6}{100644:<8}{len(data):<10}`\n".encode()
        archive += data + b"\n" * (len(data) % 2)
    return archive


# The rest is just enough of OpenPGP (RFC 9580, version 4) to sign without gpg and its agent.
_SECRET = Ed25519PrivateKey.from_private_bytes(payload("archive key", 32))
_CREATED = struct.pack(">I", 1_700_000_000)
_EDDSA, _SHA256, _ED25519_OID = 22, 8, bytes.fromhex("092b06010401da470f01")
_SIGNATURE_PACKET, _KEY_PACKET, _USER_PACKET = 2, 6, 13
_OVER_TEXT, _OVER_USER = 0x01, 0x13


def _integer(data):
    bits = int.from_bytes(data).bit_length()
    return struct.pack(">H", bits) + data.lstrip(b"\0")


def _packet(tag, body):
    return struct.pack(">BBI", 0xC0 | tag, 0xFF, len(body)) + body


_POINT = _integer(b"\x40" + _SECRET.public_key().public_bytes_raw())
_KEY = b"\x04" + _CREATED + bytes([_EDDSA]) + _ED25519_OID + _POINT
_HASHED_KEY = struct.pack(">BH", 0x99, len(_KEY)) + _KEY
_FINGERPRINT = hashlib.sha1(_HASHED_KEY).digest()


def _signature(purpose, data):
    created, issuer = b"\x05\x02" + _CREATED, b"\x16\x21\x04" + _FINGERPRINT
    may_sign, key_id = b"\x02\x1b\x03", b"\x09\x10" + _FINGERPRINT[-8:]
    fields = created + issuer + may_sign + key_id
    head = struct.pack(">BBBBH", 4, purpose, _EDDSA, _SHA256, len(fields)) + fields
    digest = hashlib.sha256(data + head + struct.pack(">BBI", 4, 0xFF, len(head))).digest()
    signed = _SECRET.sign(digest)
    numbers = _integer(signed[:32]) + _integer(signed[32:])
    return _packet(_SIGNATURE_PACKET, head + b"\0\0" + digest[:2] + numbers)


def _clearsigned(lines):
    signature = _signature(_OVER_TEXT, "\r\n".join(lines).encode())
    return "\n".join(
        [
            "-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n",
            *lines,
            "-----BEGIN PGP SIGNATURE-----\n",
            base64.encodebytes(signature).decode() + f"={_checksum(signature)}",
            "-----END PGP SIGNATURE-----\n",
        ]
    ).encode()


def _checksum(data):
    """Return the CRC-24 that ends an armoured block."""
    crc = 0xB704CE
    for byte in data:
        crc ^= byte << 16
        for _ in range(8):
            crc <<= 1
            if crc & 0x1000000:
                crc ^= 0x1864CFB
    return base64.b64encode(crc.to_bytes(3)).decode()


def keyring():
    """Return the public key of every archive, for `signed-by`."""
    user = b"Archive <archive@example.org>"
    binding = _signature(_OVER_USER, _HASHED_KEY + struct.pack(">BI", 0xB4, len(user)) + user)
    return _packet(_KEY_PACKET, _KEY) + _packet(_USER_PACKET, user) + binding
