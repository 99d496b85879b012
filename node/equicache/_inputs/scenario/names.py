"""Names that a Python program gives as integers or tuples. They are taken as their text."""

from collections.abc import Iterable
from numbers import Integral


def as_text(name: object) -> str | None:
    """Return the text for a name, or None if the value cannot be one."""
    plain = _plain(name)
    return None if plain is None else str(plain)


def naming_problem(names: Iterable[object]) -> str | None:
    """Say why these values cannot name vertices, if they cannot. A name may be repeated."""
    seen: dict[str, object] = {}
    for name in names:
        plain = _plain(name)
        if plain is None:
            return f"a vertex must be text, an integer or a tuple of those, not {name!r}"
        if (other := seen.setdefault(str(plain), plain)) != plain:
            return f"{other!r} and {plain!r} would both be the vertex {str(plain)!r}: use only one"
    return None


def _plain(name: object) -> object:
    """Return the name in built-in types, as numpy's would show their type within a tuple."""
    if isinstance(name, str):
        return str.__str__(name)
    if isinstance(name, Integral) and not isinstance(name, bool):
        return int(name)
    if isinstance(name, tuple):
        parts = tuple(map(_plain, name))
        return None if None in parts else parts
    return None
