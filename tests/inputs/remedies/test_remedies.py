"""Each error of the readers is provoked, and each remedy that it suggests is followed."""

import ast
import json
import re
from pathlib import Path

import pytest

import graphexp.inputs
from graphexp.cli.build import build
from graphexp.errors import InputError
from tests.inputs.remedies import of_files, of_graphs, of_reviews
from tests.inputs.remedies.of_calls import CALLS
from tests.support.commands import invoke

REFUSALS = {
    f"{module.__name__.rpartition('_')[2]}: {name}": case
    for module in (of_files, of_reviews, of_graphs)
    for name, case in module.REFUSALS.items()
}
# A flag that begins the message, or is named as the cause, is no remedy.
SUGGESTED_FLAG = re.compile(r"(?<!^)(?<!: )(?<!but )(?<!outside )--[a-z-]+")


def run_build(case, folder, patch, remedy=None):
    folder.mkdir()
    patch.chdir(folder)
    result = invoke(build, *case.command(folder, remedy), "--out", "out", "--json")
    return json.loads(result.stdout)["summary"]["counts"]


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    """The error of each case, by its name."""
    folder, found = tmp_path_factory.mktemp("refusals"), {}
    with pytest.MonkeyPatch.context() as patch:
        for number, (name, case) in enumerate((REFUSALS | CALLS).items()):
            try:
                if name in REFUSALS:
                    run_build(case, folder / str(number), patch)
                else:
                    case[0]()
            except InputError as error:
                found[name] = str(error)
    return found


def check_words(message, remedies_words, followed_flags):
    for words in remedies_words:
        assert words in message
    assert set(SUGGESTED_FLAG.findall(message)) <= set(re.findall(r"--[a-z-]+", followed_flags))


@pytest.mark.parametrize("name", REFUSALS)
def test_the_remedies_of_a_build_work(name, messages, tmp_path, monkeypatch):
    case = REFUSALS[name]
    followed = " ".join(f"{remedy.words} {remedy.flags}" for remedy in case.remedies)
    check_words(messages[name], [remedy.words for remedy in case.remedies], followed)
    for number, remedy in enumerate(case.remedies):
        counts = run_build(case, tmp_path / str(number), monkeypatch, remedy)
        assert counts.get("reviews", counts.get("edges")) == case.rows


@pytest.mark.parametrize("name", CALLS)
def test_the_remedies_of_a_call_work(name, messages, tmp_path, monkeypatch):
    _, remedies = CALLS[name]
    check_words(messages[name], remedies, " ".join(remedies))
    monkeypatch.chdir(tmp_path)
    for follow in remedies.values():
        assert follow()


def longest_fixed_texts():
    """For each place where a reader words an error, the longest piece of that which is fixed."""
    for path in Path(graphexp.inputs.__file__).parent.rglob("*.py"):
        if path.name == "json_event.py":  # It reads Kafka's messages, and no table.
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and re.search(
                r"(InputError|OpenQuoteError|refuse_where)$", ast.unparse(node.func)
            ):
                wording = node.args[-1] if node.args else None
            elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "problem":
                wording = node.value
            else:
                continue
            pieces = wording.values if isinstance(wording, ast.JoinedStr) else [wording]
            texts = [piece.value for piece in pieces if isinstance(piece, ast.Constant)]
            if texts:
                yield max(texts, key=len)


def test_no_error_with_a_remedy_lacks_a_case(messages):
    # This one only passes on what the system says.
    without_remedy = {" cannot be read: "}
    texts = set(longest_fixed_texts()) - without_remedy
    assert len(texts) > 100
    assert [text for text in texts if not any(text in each for each in messages.values())] == []
