"""An explanation in the terminal."""

from collections.abc import Iterator

from graphexp.common.convergence import convergence_warning
from graphexp.common.formatting import counted, inert, number, probability, signed
from graphexp.outputs import evidence
from graphexp.outputs.story import PROVISIONAL, Story
from graphexp.outputs.terminal.screen import Cell, Row, Screen
from graphexp.v1 import audit_pb2 as pb

_LISTED_INPUTS = 2
_BULLET = ("  · ", "    ")


def draw_explanation(screen: Screen, explanation: pb.Explanation, info: pb.SnapshotInfo) -> None:
    if explanation.HasField("error"):
        screen.paragraph(inert(f"{explanation.target_id}: {explanation.error.message}"), "red")
        return
    story = Story(explanation, info)
    screen.alarm(convergence_warning(info))
    screen.paragraph(story.verdict(), "bold")
    screen.paragraph(story.reason())
    if explanation.provisional:
        screen.paragraph(PROVISIONAL, "yellow")
    draw_tree(screen, story)
    _attribution(screen, story)
    if scenarios := evidence.scenarios(story):
        screen.heading("What if, with all other messages held fixed")
        rows: list[Row] = [
            (name, belief, Cell(f"{verdict} (changes)", "bold") if flips else verdict)
            for name, belief, verdict, flips in scenarios
        ]
        screen.table(("", "belief", ""), rows, "<><")
    if behaviours := evidence.behaviours(story):
        screen.heading("Behaviour behind the priors")
        rows = []
        for node, features in behaviours.items():
            rows.append((node, "", ""))
            rows += [(Cell(name, "", *_BULLET), value, tail) for name, value, tail in features]
        screen.table(("", "value", "rank"), rows, "<>>")


def draw_tree(screen: Screen, story: Story) -> None:
    tree = story.tree
    proven = ", proven optimal" if tree.proven_optimal else ""
    screen.heading(
        f"Best tree: {counted(len(tree.nodes), 'node')}, distance {number(tree.distance)}{proven}"
    )
    rows = list(_branch(story, 0, "", ""))
    screen.table(("", "prior", "belief", "message"), rows, "<>>>")
    belief = tree.belief[story.explanation.favoured_class]
    screen.paragraph(
        f"Belief in {story.favoured}: {probability(belief, certain=1 in story.target.prior)} on "
        f"this tree, {story.belief()} on the whole graph.",
        lead="  ",
    )
    if omission := story.omission(tree):
        screen.paragraph(omission, "yellow", lead="  ! ")


def _branch(story: Story, at: int, lead: str, hang: str) -> Iterator[Row]:
    node = story.tree.nodes[at]
    degree = evidence.degree_of(node)
    name = f"{node.kind} {inert(node.id)}{f' ({degree})' if degree else ''}"
    yield (
        Cell(name, "" if at else "bold", lead, hang),
        *evidence.prior_and_belief(story, node),
        _log_odds(evidence.strength(story, node.message)) if at else "",
    )
    children = [index for index, other in enumerate(story.tree.nodes) if other.parent == at]
    for child in children:
        fork, rail = ("└─ ", "   ") if child == children[-1] else ("├─ ", "│  ")
        yield from _branch(story, child, hang + fork, hang + rail)


def _attribution(screen: Screen, story: Story) -> None:
    screen.heading(f"Attribution (+ favours {story.favoured}, - favours {story.rival})")
    terms = evidence.summands(story, inputs=_LISTED_INPUTS)
    rows: list[Row] = []
    for term in terms:
        rows.append((term.name, _log_odds(term.log_odds), term.probability))
        rows += [
            (Cell(f"{part.name}: {signed(part.log_odds)}", "dim", *_BULLET), "", "")
            for part in term.inputs
        ]
    total = Cell(signed(story.explanation.log_odds), "bold")
    rows.append((Cell("sum", "bold"), total, Cell(story.belief() if story.binary else "", "bold")))
    screen.table(("", "log-odds", "probability"), rows, "<>>")
    if not story.binary:
        screen.paragraph(
            f"Probabilities are of {story.favoured} against {story.rival} alone.", "dim", "  "
        )
    if any(term.cap for term in terms):
        screen.paragraph("An edge's potential caps the sum of the lines under a term.", "dim", "  ")


def _log_odds(value: float) -> Cell:
    text = signed(value)
    return Cell(text, {"+": "red", "-": "blue"}.get(text[0], ""))
