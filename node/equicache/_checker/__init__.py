"""The independent check of a result.

It shares the input with the solvers: the rules, the demand, and what the seed draws. Routes, costs
and welfare are worked out again here, and the import rules in pyproject.toml keep it so.
"""
