"""The whole live page. It is rendered afresh for each poll, and `live.js` merges it in."""

import base64
import hashlib
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from typing import NamedTuple

from equicache._catalogue import PROTOCOLS
from equicache._reports import summary, traffic
from equicache._reports.assemble import status_result
from equicache._reports.layout import paragraphs, section, stylesheet, table
from equicache._reports.view import HOW_TO_INJECT, NO_DEMAND, lacks_demand
from equicache._watch.page import epoch, members
from equicache._watch.state.event import Event
from equicache._watch.state.figures import MAX_REPORTS
from equicache._watch.state.watcher import Watcher

_SCRIPT = (files(__package__) / "live.js").read_text("utf-8")
_STYLE = (files(__package__) / "live.css").read_text("utf-8")
_SCRIPT_HASH = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
CONTENT_SECURITY_POLICY = (
    f"default-src 'none'; script-src 'sha256-{_SCRIPT_HASH}'; connect-src 'self'; "
    "style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'"
)
_GONE = "The watch process is gone, or out of reach. What follows is out of date."
_WRONG_ACCOUNT = (
    "Check that watch has the operator's account. "
    "A broker may silently drop what another account sends, and hide messages from it."
)


class _Findings(NamedTuple):
    """What the nodes' Reports say."""

    headline: str
    notes: str = ""  # HTML, as are the tables
    tables: tuple[str, ...] = ()
    serving: bool = False


def render(watcher: Watcher, outage: str | None) -> str:
    """`outage` says why there is no connection to the broker, if there is none."""
    roster, found = watcher.roster, _findings(watcher, outage)
    group = [
        epoch.state_section(watcher.course, roster.live()),
        members.members_section(roster, connected=outage is None),
    ]
    course = epoch.course_sections(watcher.course)
    parts = [found.tables, group, course] if found.serving else [group, course, found.tables]
    # The parts keep their places, so that a table that appears does not displace the later ones.
    main = "".join(f'<div class="part">{"".join(part)}</div>' for part in parts)
    main += _events_section(reversed(watcher.latest), watcher.unread)
    alarm = f"The broker is gone, or out of reach: {outage}. What follows is out of date."
    alarms = [alarm] if outage else []
    title = escape(f"equicache: live group {watcher.tap.group}")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{title}</title>'
        f"<style>{stylesheet(main)}{_STYLE}</style><script>{_SCRIPT}</script></head>\n"
        f'<body class="{"outdated" if outage else ""}"><div class="alarms" role="alert">'
        f'<p class="alarm" id="gone" hidden>{_GONE}</p>{paragraphs(alarms, "alarm")}</div>'
        f'<p class="aside">{title}</p>'
        f'<div class="findings"><h1>{escape(found.headline)}</h1>{found.notes}</div>'
        f"<div>{paragraphs(members.cautions(roster), 'caution')}</div>"
        f"<main>{main}</main></body></html>"
    )


def _findings(watcher: Watcher, outage: str | None) -> _Findings:
    if watcher.too_large:
        hint = paragraphs(["equicache status has the figures and the verdict."])
        return _Findings(f"No figures for a group of more than {MAX_REPORTS} members", hint)
    survey = watcher.survey()
    if survey is None:
        if outage:
            return _Findings("No figures without the broker")
        if not watcher.roster.live():
            return _Findings("No member is live")
        if watcher.ignored:
            return _Findings("The nodes do not answer", paragraphs([_WRONG_ACCOUNT], "caution"))
        return _Findings("Asking the nodes for their figures")
    view = PROTOCOLS[next(iter(survey.reports.values())).protocol].view
    result = status_result(view, survey)
    if lacks_demand(result):
        return _Findings(NO_DEMAND, paragraphs([HOW_TO_INJECT], "verdict"))
    result.wire = None  # The epoch has a section of its own.
    notes = (
        paragraphs([view.conclusion(result)], "verdict")
        + paragraphs(traffic.advice(traffic.by_node(result)), "caution")
        + paragraphs(summary.facts(result), "aside")
    )
    serving = any(node.ledger for node in result.nodes.values())
    return _Findings(view.headline(result), notes, (*map(table, view.grids(result)),), serving)


def _events_section(events: Iterable[Event], unread: str | None) -> str:
    items = "".join(
        f'<li><time>{epoch.clock(event.time)}</time> <span class="phase">{event.phase_name}</span> '
        f"<span><strong>{escape(event.node)}</strong> {escape(event.text)}</span></li>"
        for event in events
    )
    note = "Newest first, in UTC, without the confirmations of filters."
    if unread:
        note += f" Watch has {unread}."
    log = f'<div class="scroll log" tabindex="0"><ul class="events">{items}</ul></div>'
    return section("Latest messages", paragraphs([note], "aside") + log)
