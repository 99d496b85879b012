"""A cooperative cache whose members negotiate a Nash equilibrium. See docs/python.md."""

from typing import TYPE_CHECKING

from equicache._model.errors import EquicacheError, GroupError, InputError

if TYPE_CHECKING:
    from equicache._api import (
        Scenario,
        compare,
        evaluate,
        load_result,
        load_scenario,
        run,
        simulate,
        verify,
    )
    from equicache._model.result import Comparison, Result, Verdict

__all__ = [
    "Comparison",
    "EquicacheError",
    "GroupError",
    "InputError",
    "Result",
    "Scenario",
    "Verdict",
    "compare",
    "evaluate",
    "load_result",
    "load_scenario",
    "run",
    "simulate",
    "verify",
]
del TYPE_CHECKING


def __getattr__(name: str) -> object:
    """Import on first use, so that a broker or node process loads only what it needs."""
    if name not in __all__:
        raise AttributeError(f"module 'equicache' has no attribute {name!r}")
    from importlib import import_module

    return getattr(import_module("equicache._api"), name)


def __dir__() -> list[str]:
    return __all__
