"""What a proxy owes to the chain that it is in: Via and Max-Forwards (RFC 9110, 7.6)."""

import secrets

from equicache._serving.http import fields
from equicache._serving.http.fields import Headers


class Via:
    """This node's entry in Via. Its name is random, since one node may be another's origin."""

    def __init__(self) -> None:
        self._pseudonym = f"equicache-{secrets.token_hex(4)}"
        self.entry = f"1.1 {self._pseudonym}"

    def is_loop(self, request: Headers) -> bool:
        """Whether this node has sent the request on before."""
        return "Via" in request and self._pseudonym in ",".join(request.getall("Via"))


def forwards_left(method: str, request: Headers) -> int | None:
    """Return how often the request may still be sent on, or None if there is no limit."""
    if method not in ("OPTIONS", "TRACE"):
        return None
    text = request.get("Max-Forwards", "").strip()
    return fields.seconds(text) if text.isascii() and text.isdecimal() else None
