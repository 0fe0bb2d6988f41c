"""An appeal in the terminal: first the team's part, and then the author's."""

from graphexp.common.formatting import capitalise, printable, shorten
from graphexp.common.rating_words import by_id, details_text
from graphexp.outputs.appeal import history
from graphexp.outputs.appeal.statement import DRAFT_LINE, ITEM
from graphexp.outputs.terminal.explanation import explanation_text
from graphexp.outputs.terminal.screen import INDENT, Screen
from graphexp.v1 import audit_pb2 as pb


def appeal_text(appeal: pb.Appeal, *, color: bool, width: int) -> str:
    record, parts = appeal.for_team, []
    team = Screen(color=color, width=width)
    _draw_banner(team, f"FOR THE TEAM. {history.TEAM_WARNING}", "bold red")
    _draw_record(team, record)
    if record.HasField("explanation"):
        team.heading(history.explanation_heading(record))
        details = by_id(record.reviews)
        parts.append(
            explanation_text(record.explanation, record.snapshot, details, color=color, width=width)
        )
    author = Screen(color=color, width=width)
    _draw_banner(author, "FOR THE AUTHOR. A draft for the team to check. No legal advice.", "bold")
    _draw_statement(author, appeal.for_author)
    return "\n\n".join([team.text(), *parts, author.text()])


def _draw_banner(screen: Screen, text: str, style: str) -> None:
    for line in ("=" * screen.width, text, "=" * screen.width):
        screen.paragraph(line, style)


def _draw_record(screen: Screen, record: pb.AppealRecord) -> None:
    screen.heading(history.headline(record))
    about = details_text(record.review)
    if record.reviewer_id:
        about += [f"by account {shorten(record.reviewer_id)}"]
        about += [f"of product {shorten(record.product_id)}"]
    if about:
        screen.paragraph(capitalise(", ".join(about)) + ".")
    for note in record.notes:
        screen.paragraph(note, "yellow", prefix="! ")
    screen.heading("History, in UTC")
    for entry in record.history:
        position = f", position {entry.position}" if entry.position else ""
        later = " (later)" if entry.is_later else ""
        screen.paragraph(history.when_text(entry) + position + later, "dim", INDENT)
        screen.paragraph(history.entry_text(entry), prefix=2 * INDENT)
        if entry.reason:
            screen.paragraph(f"Reason then: {printable(entry.reason)}", prefix=2 * INDENT)


def _draw_statement(screen: Screen, statement: pb.Statement) -> None:
    screen.paragraph(DRAFT_LINE, "yellow")
    for section in statement.sections:
        screen.heading(section.heading)
        for text in section.paragraphs:
            prefix = INDENT + (ITEM if text.startswith(ITEM) else "")
            screen.paragraph(text.removeprefix(ITEM), "yellow" * text.startswith("["), prefix)
