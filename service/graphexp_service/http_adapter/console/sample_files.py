"""A sample as files. Like the pages, they tell no review's verdict before it has its label."""

import json
from datetime import UTC, datetime

import polars as pl

from graphexp.engine.audit.sampling import label_weight
from graphexp.outputs.row_files import as_times
from graphexp.runtime.labelling.answers import Answer
from graphexp.runtime.labelling.samples import Sample
from graphexp_service.http_adapter.console.sample_words import conclusion

RESULT_VERSION = 1

_COLUMNS = {
    "review_id": pl.String,
    "reviewer_id": pl.String,
    "product_id": pl.String,
    "rating": pl.Float64,
    "time": pl.Float64,
    "answer": pl.String,
    "answered_at": pl.Float64,
    "flagged": pl.Boolean,
    "reviewer_degrees": pl.String,
    "label_weight": pl.Float64,
    "answered_by": pl.String,
    "label": pl.String,
    "disputed": pl.Boolean,
}


def answers_table(sample: Sample) -> pl.DataFrame:
    """A row for each review of the queue, in its order."""
    found, labels, rows = sample.found(), sample.labels, []
    for place, item in enumerate(sample.items):
        row = item._asdict()
        if answer := sample.decisive_answers.get(place):
            row |= {"answer": answer.choice, "answered_at": int(answer.given_at)}
            row["answered_by"] = str(answer.analyst)
        if place in labels:
            stratum = sample.strata[item.stratum]
            row |= {"flagged": stratum.flagged, "reviewer_degrees": stratum.degrees}
            if not sample.against:  # With weights, these labels would pass for a sample of all.
                row["label_weight"] = label_weight(stratum, found[item.stratum].labels)
            row["label"] = "spam" if labels[place] else "genuine"
            row["disputed"] = place in sample.disputed
        rows.append(row)
    table = pl.DataFrame(rows, schema=_COLUMNS)
    # A spreadsheet would read the range 3-5 as a date.
    degrees = pl.col("reviewer_degrees").str.replace("-", " to ")
    return table.with_columns(degrees, as_times("time"), as_times("answered_at"))


def result_json(sample: Sample) -> str:
    """The miss rate or the difference, the counts that it follows from, and every answer."""
    rate = sample.miss_rate
    strata = zip(sample.strata, sample.found(), strict=True)
    result = {
        "format_version": RESULT_VERSION,
        "id": sample.id,
        "drawn_at": _iso_time(sample.drawn_at),
        "snapshot_id": sample.snapshot_id,
        "after": sample.after,
        "through": sample.through,
        **sample.basis,
        "labels": len(sample.labels),
        "skipped": sample.skipped,
        "disputed": len(sample.disputed),
        "miss_rate": rate._asdict() if rate else None,
        "difference": _described_difference(sample),
        "strata": [stratum._asdict() | found._asdict() for stratum, found in strata],
        "answers": [_described(sample, answer) for answer in sample.answers],
    }
    return json.dumps(result, indent=1) + "\n"


def _described_difference(sample: Sample) -> dict[str, object] | None:
    if (difference := sample.difference) is None:
        return None
    figures = {name: each and each._asdict() for name, each in difference._asdict().items()}
    return figures | {"is_settled": difference.is_settled, "conclusion": conclusion(sample)}


def _described(sample: Sample, answer: Answer) -> dict[str, str | None]:
    return {
        "review_id": sample.items[answer.place].review_id,
        "answer": answer.choice,
        "answered_at": _iso_time(answer.given_at),
        "answered_by": str(answer.analyst),
        "state": sample.state_of(answer),
        "withdrawn_at": _iso_time(answer.withdrawn_at) if answer.withdrawn_at else None,
        "withdrawn_by": str(answer.withdrawn_by) if answer.withdrawn_by else None,
    }


def _iso_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
