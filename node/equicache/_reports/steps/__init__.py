"""`run --explain`: the steps of a negotiation, as a list, as sentences and as a picture."""
