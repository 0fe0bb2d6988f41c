"""Advice for the command line, as the console words it."""

import ast
from pathlib import Path

import pytest

import graphexp.engine.audit
from graphexp.errors import quoted
from graphexp_service.core.limits import Limits
from graphexp_service.http_adapter.console.advice import for_analysts
from tests.support.crawling import COMMAND_LINE
from tests.support.messages import mentions

FILLED_IN = {"groups": " --groups 1,2,6", "no_detector": " --no-detector"}


def texts_in(node):
    """Yields the strings of some code, with "x" for most of what is filled in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(
            part.value
            if isinstance(part, ast.Constant)
            else FILLED_IN.get(ast.unparse(part.value), "x")
            for part in node.values
        )
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    else:
        for child in ast.iter_child_nodes(node):
            yield from texts_in(child)


def test_every_sentence_of_an_audit_that_names_a_flag_has_words_of_its_own():
    files = Path(graphexp.engine.audit.__file__).parent.rglob("*.py")
    texts = [text for file in files for text in texts_in(ast.parse(file.read_text()))]
    sentences = [text for text in texts if COMMAND_LINE.search(text) and text.endswith(".")]
    assert len(sentences) > 10
    for reworded in map(for_analysts, sentences):
        assert not COMMAND_LINE.search(reworded) and "setting" not in reworded
        assert "operator" in reworded or "Look for the class" in reworded


def test_any_other_flag_is_left_to_the_operator_with_the_cause():
    with pytest.raises(graphexp.errors.InputError, match="--max-ids") as refusal:
        Limits(max_ids=2).check_id_count(3)
    reworded = for_analysts(str(refusal.value))
    assert mentions(reworded, "3 ids", "max-ids", "operator") and "--" not in reworded


@pytest.mark.parametrize("text", ["--top", "it's --by", "a'\" give --decisions", "\\' --live"])
def test_what_a_user_wrote_stays(text):
    message = f"The graph's reviews have no id {quoted(text)}. Check the id."
    assert for_analysts(message) == message
