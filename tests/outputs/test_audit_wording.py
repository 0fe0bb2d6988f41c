import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import graphexp
from graphexp.common.answers import to_dict
from graphexp.outputs import audit_wording


@pytest.mark.parametrize(
    "options",
    [
        {"threshold": 0.0123456789, "prune": 0.5, "tolerance": 1e-05, "flagged_only": True},
        {"top": 0.3, "method": "ge-l", "variant": "star", "size": 3, "by": ["city", "rating"]},
    ],
)
def test_the_command_on_the_page_repeats_the_audit(hostile, options):
    report = graphexp.run_audit(hostile, **options)
    program, *words = shlex.split(audit_wording.repeating_command(report))
    words[words.index("DIR")] = hostile.path
    printed = subprocess.check_output([Path(sys.executable).with_name(program), *words, "--json"])
    assert json.loads(printed) == to_dict(report)
