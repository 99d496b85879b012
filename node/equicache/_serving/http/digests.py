"""The digest of a response's body, as its origin's headers state it."""

import base64
from collections.abc import Iterator

import http_sf
from multidict import CIMultiDict

from equicache._cache.peers.verification import Digest
from equicache._serving.http.fields import Headers

# An origin that follows RFC 9530 may send a digest only on request, and S3 always needs one.
ASK_FOR_DIGEST = {"Want-Repr-Digest": "sha-256=10, sha-512=5", "x-amz-checksum-mode": "ENABLED"}
# These are of a message's content, and so untrue of a part, or of no content (RFC 9530, B.2).
CONTENT_DIGESTS = ("content-digest", "content-md5")
_S3_CHECKSUMS = "x-amz-checksum-"  # S3's clients check them against the content that they get.


def is_checksum(name: str) -> bool:
    """Whether a header of a whole response is untrue of a part of it, and the other way round."""
    return name.lower().startswith((*CONTENT_DIGESTS, _S3_CHECKSUMS))


def drop_checksums(headers: CIMultiDict[str], *, keep_s3: bool = False) -> None:
    for name in [*filter(is_checksum, headers)]:
        if not keep_s3 or name.lower() in CONTENT_DIGESTS:
            headers.popall(name, None)


def stated_digest(headers: Headers) -> Digest | None:
    return next(filter(None, _candidates(headers)), None)


def _candidates(headers: Headers) -> Iterator[Digest | None]:
    yield from _representation(", ".join(headers.getall("Repr-Digest", ())))
    # A composite checksum is one of the parts' checksums. It ends in -N, or has its type beside it.
    if headers.get("x-amz-checksum-type", "FULL_OBJECT").upper() == "FULL_OBJECT":
        for algorithm in ("sha256", "sha512"):
            try:
                text = headers.get(f"x-amz-checksum-{algorithm}", "")
                yield Digest.of(algorithm, base64.b64decode(text, validate=True))
            except ValueError:
                continue
    # The rest are digests of the file, which a content coding would have changed.
    if headers.get("Content-Encoding", "identity").lower() == "identity":
        yield Digest.parse(headers.get("Docker-Content-Digest", ""))
        yield Digest.parse(f"sha256:{headers.get('X-Checksum-Sha256', '')}")


def _representation(text: str) -> Iterator[Digest | None]:
    try:
        parsed = http_sf.parse(text.encode("ascii"), tltype="dictionary") if text else {}
    except ValueError:
        return
    assert isinstance(parsed, dict)
    for name in ("sha-256", "sha-512"):
        if isinstance(item := parsed.get(name), tuple) and isinstance(item[0], bytes):
            yield Digest.of(name.replace("-", ""), item[0])
