"""Small graphs for the tests of scores, and what a snapshot or a window says of each review."""

import polars as pl

from graphexp import NewReview
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.score_tables import NO_SCORES, standing_scores
from graphexp.engine.snapshot.layout import SCORES_TABLE

_IDS = {id_digest(f"r{number}"): f"r{number}" for number in range(300)}


def review(number):
    return NewReview(
        review_id=f"r{number}",
        reviewer_id=f"u{number // 2}",
        product_id=f"p{number % 3}",
        prior=0.1 + number % 20 / 30,
    )


def table(count, **columns):
    """The first reviews. Each further column is a function of the review's number."""
    names = "review_id", "reviewer_id", "product_id", "prior"
    cells = {name: [getattr(review(number), name) for number in range(count)] for name in names}
    further = {name: list(map(cell_of, range(count))) for name, cell_of in columns.items()}
    return pl.DataFrame(cells | further)


def words(rows):
    """By detector and review id: the first score and verdict, and the last."""
    columns = "detector", "review", "first_score", "first_flagged", "score", "flagged"
    return {
        (detector, _IDS[digest]): tuple(said)
        for detector, digest, *said in rows.select(columns).iter_rows()
    }


def stored_words(snapshot):
    rows = snapshot.table(SCORES_TABLE)
    return {} if rows is None else words(rows)


def window_words(scores):
    return words(pl.concat([NO_SCORES, *(standing_scores(*each) for each in scores.items())]))
