"""Escapes users' text in a CSV file against formula injection in a spreadsheet."""

import re

# A spreadsheet would run such a cell as a formula, so it is written with one more apostrophe.
_FORMULA = re.compile(r"'*[=+\-@]")


def to_cell(text: str) -> str:
    return "'" + text if _FORMULA.match(text) else text


def from_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
