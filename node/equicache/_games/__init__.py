"""The mathematics of each game. Nothing here does I/O."""
