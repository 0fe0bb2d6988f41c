"""The page of an appeal, as a file and in the console."""

import re
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple
from urllib.parse import quote

from graphexp.common.rating_words import by_id
from graphexp.common.versions import RELEASE
from graphexp.outputs.appeal import history
from graphexp.outputs.appeal.statement import ITEM
from graphexp.outputs.explanation.sentences import Story
from graphexp.outputs.pages.render import Values, render, snapshot_values
from graphexp.v1 import audit_pb2 as pb

_LONGEST_NAME = 60


class _Download(NamedTuple):
    """The link holds the statement itself, so it saves the very text that the page shows."""

    name: str
    url: str


def appeal_page(appeal: pb.Appeal) -> str:
    return render("appeal.html", **appeal_values(appeal))


def appeal_values(appeal: pb.Appeal) -> Values:
    record, story = appeal.for_team, None
    if record.HasField("explanation"):
        story = Story(record.explanation, record.snapshot, by_id(record.reviews))
    plain_id = re.sub(r"[^A-Za-z0-9_-]+", "_", record.review.review_id)[:_LONGEST_NAME]
    url = f"data:text/plain;charset=utf-8,{quote(appeal.for_author.text)}"
    return {
        **snapshot_values(record.snapshot),
        "appeal": appeal,
        "story": story,
        "words": history,
        "runs_of": _runs_of,
        "download": _Download(f"statement-{plain_id}.txt", url),
        "version": RELEASE,
    }


def _runs_of(section: pb.StatementSection) -> Iterator[tuple[bool, list[str]]]:
    """Yields whether some consecutive paragraphs are the items of a list, and their texts."""
    for is_list, texts in groupby(section.paragraphs, lambda text: text.startswith(ITEM)):
        yield is_list, [text.removeprefix(ITEM) for text in texts]
