"""Numbers and capacities as people write them. Each function raises ValueError with the cause."""

import math
import re

from equicache._model.demand import MAX_SIZE, MAX_VALUE

_GAPS = re.compile("(?<=\\d)[ '\u00a0\u202f\u2019](?=\\d{3})")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_CAPACITY = re.compile(r"(\d+(?:\.\d+)?)\s*(?:([kmgt])(i?)b?|(b))?", re.IGNORECASE)
_POWERS = {"k": 1, "m": 2, "g": 3, "t": 4}


def amount(text: str, *, semicolons: bool = False, whole: bool = False) -> float:
    """Read a finite number that is not negative.

    `semicolons` says that the file comes from a place that writes decimal commas, and `whole`
    that a fraction makes no sense, so that 1,234 can only mean 1234.
    """
    plain = _GAPS.sub("", text.strip())
    if "," in plain and "." in plain:
        group = "," if plain.index(",") < plain.index(".") else "."
        if _GROUPED[group].match(plain):
            plain = plain.replace(group, "")
    elif "," in plain or ("." in plain and (semicolons or plain.count(".") > 1)):
        mark = "," if "," in plain else "."
        if _GROUPED[mark].fullmatch(plain):
            if whole or plain.count(mark) > 1:
                plain = plain.replace(mark, "")
            elif not (semicolons and mark == ","):
                raise ValueError(
                    f"{text!r} is ambiguous: write {plain.replace(mark, '')} "
                    f"or {plain.replace(mark, '.')}0"
                )
    try:
        # `float` would accept 1_000, so an underscore is replaced with something that it refuses.
        value = float(plain.replace(",", ".").replace("\u2212", "-").replace("_", "?"))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ValueError(f"{text!r} is not a number")
    if value < 0:
        raise ValueError(f"{text!r} is negative")
    if value > (MAX_SIZE if whole else MAX_VALUE):
        raise ValueError(f"{text!r} is above the limit of {MAX_SIZE if whole else MAX_VALUE:g}")
    if whole and not value.is_integer():
        raise ValueError(f"{text!r} is not a whole number")
    return value + 0.0  # This turns -0.0 into 0.0.


def capacity(value: object) -> tuple[int, bool]:
    """Return a capacity, and whether it is in bytes."""
    match = None if isinstance(value, bool) else _CAPACITY.fullmatch(str(value).strip())
    if match:
        number, prefix, binary, plain_bytes = match.groups()
        power = _POWERS[prefix.lower()] if prefix else 0
        scale = (1024 if binary else 1000) ** power
        in_bytes = bool(prefix or plain_bytes)
        # "5k" is refused, as it could mean objects or bytes.
        bare_prefix = prefix and not binary and not match[0].lower().endswith("b")
        if not bare_prefix and (in_bytes or float(number).is_integer()):
            if float(number) * scale > MAX_SIZE:
                raise ValueError(f"{value!r} is above the limit of {MAX_SIZE:g}")
            return round(float(number) * scale), in_bytes
    raise ValueError(f'must be a number of objects, or bytes such as "64MiB", not {value!r}')
