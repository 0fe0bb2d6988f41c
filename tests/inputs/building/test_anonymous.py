"""Placeholder reviewers, exact copies, and the questions that a review table need not be asked."""

import polars as pl
import pytest

from graphexp import build_reviews, run_audit, summary_of
from graphexp.errors import InputError
from graphexp.inputs.events.files import read_event_files
from tests.support.exports import frame, parquet, write
from tests.support.messages import mentions
from tests.support.networks import read_review_network


def export(name, *, share=2):
    """Every third review is spam, with a high prior. One in `share` is by `name`."""
    rows = [
        (f"r{n}", name if n % share == 0 else f"u{n}", f"p{n}", 0.1 if n % 3 else 0.9, n % 3 == 0)
        for n in range(120)
    ]
    return pl.DataFrame(rows, ["review_id", "user", "item", "prior", "label"], orient="row")


def read(source, **options):
    network, summary = read_review_network(source, **options)
    return network.tables["reviews"], summary


def flagged_spam(snapshot):
    is_flagged = snapshot.beliefs()[:120, 1] > 0.5
    return int((is_flagged & snapshot.table("reviews")["_label"].to_numpy()).sum())


@pytest.mark.parametrize(
    "name",
    ["A\xa0Google user", " ANONYMOUS ", "[deleted]", "Amazon Customer", "\\N", "NA", "", None],
)
def test_each_review_by_nobody_gets_an_account_and_the_summary_says_so(name):
    table, summary = read(export(name))
    assert table["reviewer_id"].n_unique() == 120
    assert (summary.rules["anonymous_reviews"], summary.warnings) == (60, [])


def test_spam_by_nobody_is_flagged_and_that_of_one_account_is_not(tmp_path):
    split = build_reviews(export("Anonymous"), out=tmp_path / "a")
    whole = build_reviews(export("Anonymous"), out=tmp_path / "b", not_anonymous=["anonymous"])
    assert (flagged_spam(split), flagged_spam(whole)) == (40, 20)
    assert not summary_of(whole).warnings


def test_an_unknown_placeholder_is_found_by_its_share_and_the_flag_splits_it():
    _, summary = read(export("Kunde", share=4))
    (warning,) = summary.warnings
    assert "'Kunde' wrote 30 of the 120 reviews (25%)" in warning and "unflagged" in warning
    table, summary = read(export("Kunde", share=4), anonymous="kunde")
    assert (table["reviewer_id"].n_unique(), summary.warnings) == (120, [])


def test_one_reviewer_in_a_hundred_is_found_in_a_large_table():
    users = [f"u{n}" if n % 100 else "Kunde" for n in range(100_000)]
    (warning,) = read({"user": users, "item": users, "prior": [0.5] * len(users)})[1].warnings
    assert "'Kunde' wrote 1,000 of the 100,000" in warning


def test_a_few_equally_busy_reviewers_and_a_name_like_nan_are_no_placeholders():
    panel = export("x").with_columns(user=pl.Series(["Nan", "Na", "Ann", "0"] * 30))
    table, summary = read(panel)
    assert (table["reviewer_id"].n_unique(), summary.warnings) == (4, [])


def test_skip_incomplete_leaves_out_empty_reviewers_only():
    assert read(export(None), skip_incomplete=True)[0].height == 60
    assert read(export("Anonymous"), skip_incomplete=True)[0].height == 120


def test_a_table_without_any_reviewer_is_questioned():
    assert "--column reviewer=NAME" in read(export(None, share=1))[1].warnings[0]


def test_the_account_of_the_longest_review_id_is_an_id_too(tmp_path):
    row = {"id": ["r" * 1024], "user": [None], "item": ["p"], "prior": [0.5]}
    assert build_reviews(row, out=tmp_path / "a").kinds["reviewer"] == 1


def test_derived_ids_stay_and_ingest_sends_the_accounts_of_a_build(tmp_path):
    path = write(tmp_path / "a", parquet(export("Anonymous").drop("review_id")))
    table, _ = read(path)
    assert table["review_id"].equals(read(path, not_anonymous=["Anonymous"])[0]["review_id"])
    sent = read_event_files(reviews=path).reviews.rows
    assert sent["review_id", "reviewer_id"].equals(table["review_id", "reviewer_id"])


def test_the_words_carry_over_and_a_new_word_splits_the_base_too(tmp_path):
    reviews, out = export("Kunde"), tmp_path / "s"
    build_reviews(reviews[:60], out=out, not_anonymous=["Kunde"])
    assert build_reviews(reviews[50:80], base=out, out=out).kinds["reviewer"] == 41
    assert (
        build_reviews(reviews[70:99], base=out, out=out, anonymous=["Kunde"]).kinds["reviewer"]
        == 99
    )
    assert build_reviews(reviews[90:], base=out, out=out).kinds["reviewer"] == 120


def test_exact_copies_are_announced_and_repeats_keeps_one_of_each():
    once = frame().drop("review_id")
    table, summary = read(pl.concat([once, once, once[:2]]))
    assert table.height == 14 and mentions(summary.warnings[0], 8, "14 rows", "copies")
    for which in ("first", "last"):
        table, summary = read(pl.concat([once, once, once[:2]]), repeats=which)
        assert table.equals(read(once)[0]) and summary.warnings == []
        assert summary.rules["copied_rows"] == 8


@pytest.mark.parametrize("save", [pl.DataFrame.write_csv, pl.DataFrame.write_ndjson, parquet])
def test_rows_that_differ_only_in_their_text_are_no_copies(save, tmp_path):
    rows = pl.DataFrame({"user": "Anonymous", "item": "p", "stars": 5, "text": ["a", "b", "a"]})
    assert read(write(tmp_path / "a", save(rows)), repeats="first")[0].height == 2
    without_text = write(tmp_path / "b", save(rows.drop("text")))
    assert read(without_text, repeats="first")[0].height == 3


def test_daily_exports_that_overlap_are_copies(tmp_path):
    once = frame().drop("review_id").write_csv()
    write(tmp_path, {"day=1/a": once, "day=2/a": once})
    assert read(tmp_path, repeats="last")[0]["day"].to_list() == [2] * 6


def test_na_stays_a_region_in_a_later_export_that_has_no_other(tmp_path):
    reviews = frame().with_columns(region=pl.Series(["EU", None, "EU", None, "NA", "NA"]))
    build_reviews(reviews[:4], out=tmp_path / "s")
    snapshot = build_reviews(reviews[4:], base=tmp_path / "s", out=tmp_path / "s")
    assert snapshot.table("reviews")["region"].equals(reviews["region"])
    assert "NA" in str(run_audit(snapshot, by=["region"])).split('"')


@pytest.mark.parametrize(
    "spelling", ["{}", "{}.0 out of 5 stars", "{}/5", "{},0", "{}E+00", "{} stars"]
)
def test_a_score_above_one_is_the_rating(spelling):
    scored = frame().with_columns(Score=pl.format(spelling, "rating")).drop("rating")
    assert read(scored)[0].equals(read(frame())[0])


@pytest.mark.parametrize("cells", [[0.2, 1.0], ["20%", "85 %"], ["2e-3", "0,5"]])
def test_a_score_that_may_be_a_prior_is_still_asked_about(cells):
    with pytest.raises(InputError, match="rating or the spam prior"):
        read({"user": ["u", "v"], "item": ["p", "p"], "score": cells})


SCRAPED = {
    "userName": ["Ann", "A Google user", "A Google user", "Bob"],
    "content": ["Good", "Bad", "Slow", "Fine"],
    "score": [5, 1, 2, 4],
}


def test_a_file_of_one_product_needs_no_product_column(tmp_path):
    table, summary = read(SCRAPED)
    assert (set(table["product_id"]), summary.warnings) == ({"product"}, [])
    assert set(read(SCRAPED, product_id="com.app")[0]["product_id"]) == {"com.app"}
    first = build_reviews(SCRAPED, out=tmp_path / "s")
    more = SCRAPED | {"score": [3, 3, 4, 2]}
    assert build_reviews(more, base=first, out=tmp_path / "s").kinds["product"] == 1


def test_a_row_of_sums_is_questioned():
    _, summary = read({"id": ["a", "Total"], "user": ["u", None], "stars": [5, 5]})
    assert "row 2: this row says 'Total'" in summary.warnings[0]


def test_a_column_that_may_be_the_product_or_the_time_is_pointed_out():
    _, summary = read(SCRAPED | {"at": ["2021-03-14 10:00"] * 4, "version": list("aabb")})
    assert "one product" in summary.warnings[0]
    assert any("dates in 'at'" in note for note in summary.notes)


@pytest.mark.parametrize("name", ["Shop code", "thing"])
def test_a_table_with_signs_of_several_products_is_refused(name):
    with pytest.raises(InputError, match="no product column"):
        read(frame().rename({"product_id": name}))
