"""The members, and their health."""

from collections import Counter
from html import escape
from typing import Literal

from equicache._model.wording import listed
from equicache._reports.layout import paragraphs, scrolled, section
from equicache._watch.state.roster import Member, Roster

Health = tuple[Literal["up", "busy", "down"], str]


def cautions(roster: Roster) -> list[str]:
    gone = [name for name, member in roster.members.items() if member.gone]
    return [f"{listed(gone)} {'is' if len(gone) == 1 else 'are'} gone."] if gone else []


def members_section(roster: Roster, *, connected: bool) -> str:
    live, left_out = roster.live(), roster.left_out()
    rules = Counter(tuple(sorted(live[name].rules.items())) for name in sorted(live))
    common = dict(rules.most_common(1)[0][0]) if rules else {}
    rows = []
    for name, member in sorted(roster.members.items()):
        kind, text = _health(member, left_out.get(name), common)
        if not connected and not member.gone:
            kind, text = "busy", "not known without the broker"
        rows.append(
            f'<li class="{kind}"><span>{escape(name)}</span> <span>{escape(text)}</span></li>'
        )
    if not rows:
        return section("Members", paragraphs(["No node of this group has been heard."]))
    return section("Members", scrolled(f'<ul class="members">{"".join(rows)}</ul>', len(rows)))


def _health(member: Member, left_out: str | None, common_rules: dict[str, int]) -> Health:
    if member.gone:
        return "down", f"gone: it {member.gone}"
    if differing := [key for key, own in member.rules.items() if common_rules.get(key, own) != own]:
        return "down", f"has other group rules ({', '.join(differing)})"
    if not member.joined:
        return "busy", "joining"
    if left_out:
        return "down", f"left out: it {left_out}"
    if member.waiting:
        return "busy", member.waiting
    if member.paused:
        return "busy", "receiving demand"
    if member.playing:
        return "busy", "playing"
    return "up", f"live, at epoch {member.committed:,}"
