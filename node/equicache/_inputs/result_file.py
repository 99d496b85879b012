"""Results and comparisons that were saved as JSON."""

import json

import msgspec

from equicache._inputs.source import Source
from equicache._model.result import RESULT_VERSION, Comparison, Result

_MAX_BYTES = 2**30


def read_result(source: Source) -> Result | Comparison:
    try:
        values = json.loads(source.text(limit=_MAX_BYTES))
        version = values.get("version") if isinstance(values, dict) else None
        if isinstance(version, int) and version != RESULT_VERSION:
            raise source.error(
                f"the result has version {version}; this release reads {RESULT_VERSION}"
            )
        if isinstance(values, dict) and "strategies" in values:
            return msgspec.convert(values, Comparison)
        return msgspec.convert(values, Result)
    except json.JSONDecodeError as error:
        raise source.error(f"not valid JSON: {error.msg}", error.lineno) from None
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise source.error(f"not a result: {error}") from None
