"""The live page, as HTML."""
