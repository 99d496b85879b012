"""The rules of HTTP caching, as plain values and pure functions. Nothing here does I/O."""
