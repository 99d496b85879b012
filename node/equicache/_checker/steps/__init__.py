"""Replays the steps of a negotiation, without the code that played them."""
