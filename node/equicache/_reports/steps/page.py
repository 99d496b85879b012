"""The sections that `run --explain` adds to the page."""

from html import escape

from equicache._model.result import Result
from equicache._model.setup import Setup
from equicache._reports.layout import paragraphs, scrolled, section
from equicache._reports.steps import story
from equicache._reports.steps.picture import picture

MAX_LINES = 500  # of one chapter


def sections(result: Result, setup: Setup) -> list[str]:
    if not result.steps:
        return []
    found = [section("The placements, step by step", picture(result.steps), wide=True)]
    for title, rule, lines in story.tell(result, setup, MAX_LINES):
        items = "".join(f"<li>{escape(line)}</li>" for line in lines)
        content = paragraphs([rule], "aside") + scrolled(f"<ul>{items}</ul>", len(lines))
        found.append(section(title, content, wide=True))
    return found
