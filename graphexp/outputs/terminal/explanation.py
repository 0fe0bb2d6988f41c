"""An explanation in the terminal."""

from collections.abc import Iterator

from graphexp.common.convergence import convergence_warning
from graphexp.common.feature_words import behaviour_rows, learned_rows
from graphexp.common.formatting import (
    counted,
    format_log_odds,
    format_number,
    format_probability,
    printable,
)
from graphexp.outputs import campaigns
from graphexp.outputs.explanation import scores, tables
from graphexp.outputs.explanation.disagreement import disagreement_of
from graphexp.outputs.explanation.sentences import TARGET_POSITION, Details, Story
from graphexp.outputs.explanation.standings import grounds_of, link_rows, standing_of, state_text
from graphexp.outputs.terminal.screen import INDENT, Cell, Row, Screen
from graphexp.v1 import audit_pb2 as pb

_MOST_INPUT_MESSAGES = 2
_MOST_LEARNED_FEATURES = 8
_SPAM_STYLES = {"+": "red", "-": "blue"}
_TOP_CLASS_STYLES = {"+": "bold"}  # Red would call the top class bad, and it may be the good one.


def explanation_text(
    explanation: pb.Explanation,
    info: pb.SnapshotInfo,
    details: Details | None = None,
    *,
    color: bool,
    width: int,
) -> str:
    """Returns the verdict, its reason, the best tree and the evidence."""
    screen = Screen(color=color, width=width)
    story = Story(explanation, info, details)
    screen.warning(convergence_warning(info))
    screen.paragraph(story.verdict(), "bold")
    screen.paragraph(story.reason())
    if in_campaign := campaigns.mention(explanation):
        screen.paragraph(in_campaign, "yellow")
    if difference := scores.difference_notice(explanation):
        screen.paragraph(difference, "yellow")
    for notice in story.notices():
        screen.paragraph(notice, "yellow")
    if explanation.position:
        screen.paragraph(f"As of position {explanation.position} of the live graph.")
    _draw_scores(screen, story)
    draw_leads(screen, story)
    draw_tree(screen, story)
    if disagreement := disagreement_of(story):
        screen.paragraph(f"{disagreement.text} {disagreement.advice}", "yellow", prefix="  ! ")
    _draw_links(screen, story)
    _draw_attribution(screen, story)
    _draw_what_ifs(screen, story)
    _draw_behaviours(screen, story)
    _draw_learned_prior(screen, story)
    if story.feature_note:
        screen.paragraph(story.feature_note, "yellow", INDENT)
    return screen.text()


def draw_tree(screen: Screen, story: Story) -> None:
    """Adds the best tree, and how close its belief is to the whole graph's."""
    tree = story.tree
    proven = ", proven optimal" if tree.proven_optimal else ""
    size = counted(len(tree.nodes), "node")
    screen.heading(f"Best tree: {size}, distance {format_number(tree.distance)}{proven}")
    rows = list(_subtree_rows(story, TARGET_POSITION, prefix="", wrap_prefix=""))
    screen.table(("", "prior", "belief", "message"), rows)
    tree_belief = format_probability(
        tree.belief[story.explanation.favoured_class], certain=1 in story.target.prior
    )
    screen.paragraph(
        f"Belief in {story.favoured}: {tree_belief} on this tree, "
        f"{story.belief_text()} on the whole graph.",
        prefix=INDENT,
    )
    if omission := story.omission_warning(tree):
        screen.paragraph(omission, "yellow", prefix="  ! ")


def _subtree_rows(story: Story, position: int, prefix: str, wrap_prefix: str) -> Iterator[Row]:
    """Yields the row of one node and then those of all below it. The prefixes draw the branches."""
    node = story.tree.nodes[position]
    name = printable(f"{node.kind} {node.id}")
    if remark := tables.degree_text(story, node) or ", ".join(story.details_of(node)):
        name += f" ({remark})"
    prior, belief = tables.prior_and_belief(story, node)
    if position == TARGET_POSITION:
        yield Cell(name, "bold", prefix, wrap_prefix), prior, belief, ""
    else:
        message = _log_odds_cell(story, tables.message_log_odds(story, node.message))
        yield Cell(name, "", prefix, wrap_prefix), prior, belief, message
    children = [index for index, other in enumerate(story.tree.nodes) if other.parent == position]
    standing = standing_of(story.explanation, node.kind, node.id)
    grounds = _grounds(story, standing)
    if state := state_text(standing):
        indent = wrap_prefix + ("│ " if children or grounds else "")
        yield Cell(state, "yellow", indent, indent), "", "", ""
    for count, ground in enumerate(grounds, 1):
        is_last = count == len(grounds) and not children
        branch, below_branch = ("└┄ ", "   ") if is_last else ("├┄ ", "│  ")
        yield Cell(ground, "yellow", wrap_prefix + branch, wrap_prefix + below_branch), "", "", ""
    for child in children:
        branch, below_branch = ("└─ ", "   ") if child == children[-1] else ("├─ ", "│  ")
        yield from _subtree_rows(story, child, wrap_prefix + branch, wrap_prefix + below_branch)


def _grounds(story: Story, standing: pb.Standing) -> list[str]:
    """Returns the decisions behind a node, but for those that the tree shows on their own nodes."""
    shown = {(node.kind, node.id) for node in story.tree.nodes}
    return [each.text for each in grounds_of(standing) if (each.kind, each.id) not in shown]


def _draw_scores(screen: Screen, story: Story) -> None:
    if rows := scores.score_rows(story.explanation):
        screen.heading(scores.HEADING)
        screen.table(("", "verdict", "score", ""), rows, "<<><")
        screen.paragraph(scores.NOTE, prefix=INDENT)


def _draw_links(screen: Screen, story: Story) -> None:
    rows: list[Row] = []
    for link, name, state, is_incriminated in link_rows(story.explanation):
        counts = link.degree, link.accounts, link.spam_accounts, link.genuine_accounts
        state_cell = Cell(state, "red" if is_incriminated else "")
        rows.append(
            (name, state_cell, *map("{:,}".format, counts), "yes" if link.in_tree else "no")
        )
    if rows:
        screen.heading("Its links, and how many of their accounts are decided as spam or genuine")
        screen.table(("", "", "reviews", "accounts", "spam", "genuine", "in tree"), rows, "<<")


def draw_leads(screen: Screen, story: Story) -> None:
    if not story.has_leads:
        return
    screen.heading("Beside a typical review, in log-odds (+ favours spam, - favours genuine)")
    rows: list[Row] = []
    for term in tables.lead_rows(story):
        own, typical = format_log_odds(term.log_odds), format_log_odds(term.typical)
        rows.append((term.name, own, typical, _log_odds_cell(story, term.lead), term.rank))
    own_sum, typical_sum = story.explanation.log_odds, story.explanation.typical_log_odds
    sums = map(format_log_odds, (own_sum, typical_sum, own_sum - typical_sum))
    rows.append([Cell(text, "bold") for text in ("sum", *sums, "")])
    screen.table(("", "this review", "typical", "lead", "rank"), rows)


def _draw_attribution(screen: Screen, story: Story) -> None:
    screen.heading(f"Attribution (+ favours {story.favoured}, - favours {story.rival})")
    terms = tables.term_rows(story, most_input_messages=_MOST_INPUT_MESSAGES)
    rows: list[Row] = []
    for term in terms:
        rows.append((term.name, _log_odds_cell(story, term.log_odds), term.probability))
        for part in term.inputs:
            rows.append((_bullet(f"{part.name}: {format_log_odds(part.log_odds)}", "dim"), "", ""))
    total = format_log_odds(story.explanation.log_odds)
    belief = story.belief_text() if story.has_two_classes else ""
    rows.append([Cell(text, "bold") for text in ("sum", total, belief)])
    screen.table(("", "log-odds", "probability"), rows)
    if not story.has_two_classes:
        screen.paragraph(
            f"These probabilities compare {story.favoured} with {story.rival}, and ignore the "
            "other classes.",
            "dim",
            INDENT,
        )
    if story.is_centred and any(term.inputs for term in terms):
        screen.paragraph(
            "The lines under a neighbour do not add up to its message. The link's potential passes "
            "on how their sum differs from a typical one, within limits.",
            "dim",
            INDENT,
        )
    elif any(term.cap_note for term in terms):
        screen.paragraph(
            "The lines under a neighbour can add up to more than its message, because the link's "
            "potential limits how strong a message can be.",
            "dim",
            INDENT,
        )


def _draw_what_ifs(screen: Screen, story: Story) -> None:
    rows: list[Row] = []
    for what_if in tables.what_if_rows(story):
        verdict = Cell(what_if.verdict)
        if what_if.crosses_threshold:
            verdict = Cell(f"{what_if.verdict} (changes)", "bold")
        rows.append((what_if.name, what_if.belief, verdict))
    if rows:
        screen.heading("What if some evidence is removed, and all other messages stay the same")
        screen.table(("", "belief", ""), rows, "<><")


def _draw_behaviours(screen: Screen, story: Story) -> None:
    rows: list[Row] = []
    for node_name, behaviours in behaviour_rows(story.explanation).items():
        rows.append((node_name, "", ""))
        for behaviour in behaviours:
            rows.append((_bullet(behaviour.feature), behaviour.value, behaviour.rank))
    if rows:
        screen.heading("Behaviour behind the priors")
        screen.table(("", "value", "rank"), rows)


def _draw_learned_prior(screen: Screen, story: Story) -> None:
    rows: list[Row] = [
        (row.feature, row.value, _log_odds_cell(story, row.added))
        for row in learned_rows(story.explanation, _MOST_LEARNED_FEATURES)
    ]
    if rows:
        total = format_log_odds(story.prior_term.log_odds)
        rows.append([Cell(text, "bold") for text in ("its prior", "", total)])
        screen.heading("What each feature added to the learned prior")
        screen.table(("", "value", "log-odds"), rows)


def _bullet(text: str, style: str = "") -> Cell:
    return Cell(text, style, prefix="  · ", wrap_prefix="    ")


def _log_odds_cell(story: Story, log_odds: float) -> Cell:
    text = format_log_odds(log_odds)
    styles = _SPAM_STYLES if story.favours_spam else _TOP_CLASS_STYLES
    return Cell(text, styles.get(text[0], ""))
