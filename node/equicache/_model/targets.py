"""Which characters a request's target may have."""

import unicodedata

_REFUSED = ("Cc", "Cs", "Zl", "Zp")  # controls, bytes that are not UTF-8, and line breaks


def is_plain_text(target: str) -> bool:
    """`str.isprintable` alone would refuse the joiners and wide spaces of some languages."""
    return target.isprintable() or not any(unicodedata.category(c) in _REFUSED for c in target)
