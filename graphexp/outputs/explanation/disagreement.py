"""What an explanation says if its best tree does not give the whole graph's verdict."""

from collections.abc import Sequence
from typing import NamedTuple

from graphexp.common.options import MAX_SIZE, SearchKeywords
from graphexp.common.tolerances import TIE_TOLERANCE
from graphexp.outputs.explanation.sentences import Story


class Disagreement(NamedTuple):
    text: str
    """What is wrong with the tree, and which size agrees."""
    search: SearchKeywords
    """The options of the search to ask for instead."""
    will_agree: bool
    """Whether that search is known to agree. Otherwise it is only the widest."""

    @property
    def advice(self) -> str:
        """Says how to ask on the command line."""
        flags = " ".join(f"--{name} {value}" for name, value in self.search.items())
        if self.will_agree:
            return f"To see that tree, explain with {flags} and no other search option."
        return f"The widest search is {flags}."


def disagreement_of(story: Story) -> Disagreement | None:
    """Returns None if the best tree gives the whole graph's verdict."""
    if not story.explanation.HasField("agreeing_size"):
        return None
    fault = _fault(story)
    if size := story.explanation.agreeing_size:
        text = f"{fault} The smallest size at which the default search agrees is {size}."
        return Disagreement(text, {"size": size}, will_agree=True)
    text = f"{fault} The default search agrees at no size up to {MAX_SIZE}."
    return Disagreement(text, {"method": "exact", "size": MAX_SIZE}, will_agree=False)


def _fault(story: Story) -> str:
    tree = story.tree
    if _is_uniform(tree.belief) and all(_is_uniform(node.prior) for node in tree.nodes):
        return "The best tree holds no evidence: none of its priors favours a class."
    if story.is_review:
        on_tree, on_graph = "reaches the threshold", "it is below it"
        if story.threshold_reached():
            on_tree, on_graph = "is below the threshold", "it reaches it"
        on_tree = f"the belief {on_tree}"
    else:
        on_tree, on_graph = (_winner(story, b) for b in (tree.belief, story.explanation.belief))
    return (
        f"The best tree disagrees with the whole graph: on the tree {on_tree}, but on the whole "
        f"graph {on_graph}."
    )


def _winner(story: Story, belief: Sequence[float]) -> str:
    *_, runner_up, top = sorted(belief)
    if runner_up > (1 - TIE_TOLERANCE) * top:
        return "the top classes are tied"
    return f"{story.classes[list(belief).index(top)]} is most likely"


def _is_uniform(distribution: Sequence[float]) -> bool:
    return max(distribution) - min(distribution) < TIE_TOLERANCE
