import json
import shlex

import pytest

import graphexp
from graphexp.common.answers import to_dict
from graphexp.outputs.audit import wording
from tests.support import commands
from tests.support.audited import team_reviews


@pytest.mark.parametrize(
    "options",
    [
        {"threshold": 0.0123456789, "prune": 0.5, "tolerance": 1e-05, "flagged_only": True},
        {"top": 0.3, "method": "ge-l", "variant": "star", "size": 3, "by": ["city", "rating"]},
    ],
)
def test_the_command_on_the_page_repeats_the_audit(hostile, options):
    report = graphexp.run_audit(hostile, **options)
    program, *words = shlex.split(wording.repeating_command(report))
    words[words.index("DIR")] = hostile.path
    assert program == "graphexp"
    printed = commands.graphexp(*words, "--json").stdout
    assert json.loads(printed) == to_dict(report)


@pytest.mark.parametrize(("every_unflagged", "unlabelled"), [(1, ""), (10, "756"), (None, "840")])
def test_a_list_of_errors_says_if_labels_are_lacking(build_reviews, every_unflagged, unlabelled):
    report = graphexp.run_audit(build_reviews(team_reviews(every_unflagged)))
    why = wording.why_errors_may_be_unknown(report, "false_negative")
    assert f"{unlabelled} of its 840" in why if unlabelled else not why
    for outcome in ("false_positive", "flagged", "all"):
        assert not wording.why_errors_may_be_unknown(report, outcome)
