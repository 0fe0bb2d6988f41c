"""What holds for every template, the console's too."""

import re
from pathlib import Path

import graphexp
import graphexp_service


def test_no_sentence_runs_into_the_next():
    """Jinja drops the line break after a tag, unless that ends in `+%}`."""
    roots = [Path(package.__file__).parent for package in (graphexp, graphexp_service)]
    templates = [path for root in roots for path in root.rglob("templates/*.html")]
    assert len(templates) > 40
    ends_in_a_tag = re.compile(r"\.\{% end(if|for) %\}$", re.MULTILINE)
    assert [path.name for path in templates if ends_in_a_tag.search(path.read_text())] == []
