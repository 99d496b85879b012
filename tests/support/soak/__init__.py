"""Three real nodes under traffic and faults, with every response checked against a model."""
