"""The tables, sentences and pages of `compare`, a file for each kind of game."""
