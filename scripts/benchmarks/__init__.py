"""The parts of scripts/benchmark. Each prints ratios to a baseline from the same run."""
