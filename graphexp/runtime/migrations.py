"""Turns what earlier versions stored in Redis and in `samples/` into the current formats.

Readers pass what they have read through these functions, and so know only the current form.
Anything that is already current, or newer, comes back as it is. See docs/formats.md.
"""

import json
from collections.abc import Mapping

import numpy as np

from graphexp.engine.live import journal
from graphexp.engine.live.label_records import LabelRecord
from graphexp.storage.documents import Document

_SUMS_BYTES_OF_VERSION_2 = 14 * 8
_JOURNAL_RECORD_OF_VERSION_1 = np.dtype(
    [
        ("kind", "u1"),
        ("review", "<u8"),
        ("reviewer", "<u8"),
        ("degree", "<u4"),
        ("flagged", "?"),
        ("spam", "?"),
        ("weight", "<f4"),  # 0 stands for no label.
    ]
)
_SAMPLE_FIELDS_OF_VERSION_1 = {
    "strata": ("flagged", "degrees", "unlabelled", "known", "known_spam"),
    "items": ("review_id", "reviewer_id", "product_id", "rating", "time", "stratum"),
}

UNRECORDED_ANALYST = {"name": "not recorded", "browser": ""}
"""Samples of versions 1 and 2 do not say who answered."""


def current_job(entry: Mapping[bytes, bytes]) -> Mapping[bytes, bytes]:
    """In version 1, a job may lack its kind, and a report job has the chunk -1."""
    if entry[b"version"] != b"1":
        return entry
    kind = b"explain"
    if b"audit" in entry:
        kind = b"build_report" if entry.get(b"chunk") == b"-1" else b"search_chunk"
    return {b"kind": kind, b"min_position": b"0", **entry, b"version": b"2"}


def current_audit(record: dict[bytes, bytes]) -> dict[bytes, bytes]:
    """Before version 3, the version itself says whether an audit is large."""
    is_large = {b"1": b"0", b"2": b"1"}.get(record[b"version"])
    if is_large is None:
        return record
    return {b"position": b"0", **record, b"large": is_large, b"version": b"3"}


def current_chunk(chunk: bytes, rows: int, tree_bytes: int) -> bytes:
    """In version 2, sums come before a chunk's trees, and a byte for each row after them.

    It is known by its length, since an audit that began in that version gets current chunks too.
    """
    if len(chunk) == _SUMS_BYTES_OF_VERSION_2 + tree_bytes + rows:
        return chunk[_SUMS_BYTES_OF_VERSION_2:-rows]
    return chunk


def current_changes(entry: dict[bytes, bytes], position: int) -> dict[bytes, bytes]:
    """In version 1, an entry of the live graph's changes has one journal for reviews and labels.

    That names no products, so each review gets its own. `position` is where the entry ends.
    """
    if b"journal" not in entry:
        return entry
    old = np.frombuffer(entry[b"journal"], _JOURNAL_RECORD_OF_VERSION_1)
    labels = [
        LabelRecord(review, position, spam, sampled=weight != 1, weight=weight)
        for review, spam, weight in old[["review", "spam", "weight"]].tolist()
        if weight
    ]
    records = [
        (kind, review, flagged, 0, position, reviewer, review & journal.LOW_HALF, degree, degree)
        for kind, review, reviewer, degree, flagged, *_ in old.tolist()
        if kind in (journal.ARRIVAL, journal.VERDICT)
    ]
    packed = journal.pack(records, labels)
    return {**entry, b"reviews": packed.reviews, b"labels": packed.labels}


def current_sample(sample: Document) -> Document:
    """Version 2 has no analysts, and sent its labels to the graph with weights."""
    if "sent_weights" in sample:
        return sample
    return sample | {
        "known_through": sample["through"],
        "sent_weights": any(answer["choice"] != "skip" for answer in sample["answers"]),
        "answers": [{"analyst": UNRECORDED_ANALYST, **answer} for answer in sample["answers"]],
    }


def sample_from_redis(stored: dict[bytes, bytes]) -> Document:
    """Version 1 is a hash in Redis, with the sample as JSON and a field for each answer."""
    sample = json.loads(stored.pop(b"sample"))
    del sample["version"]
    for key, names in _SAMPLE_FIELDS_OF_VERSION_1.items():
        sample[key] = [dict(zip(names, values, strict=True)) for values in sample[key]]
    answers = []
    for place, answer in stored.items():
        choice, given_at = json.loads(answer)
        answers.append({"place": int(place), "choice": choice, "given_at": given_at})
    sample["answers"] = sorted(answers, key=lambda answer: answer["given_at"])
    return current_sample(sample)
