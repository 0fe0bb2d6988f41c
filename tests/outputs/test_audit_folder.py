import csv
import json

import polars as pl
import pytest

from graphexp import build_reviews, compare_audits, open_audit, run_audit
from graphexp.errors import InputError

AWKWARD = ["=1+1", "+x", "-x", "@x", "'x", "</script><b>x", "0439", 'é,"\n.']


def test_ids_stay_text_in_the_csv_and_unchanged_in_parquet(tmp_path):
    table = pl.DataFrame(
        {"review_id": AWKWARD, "reviewer_id": AWKWARD, "product_id": "=p", "prior": 0.3}
    )
    run_audit(
        build_reviews(table, out=tmp_path / "s"), out=tmp_path / "a", csv=tmp_path / "rows.csv"
    )
    assert sorted(open_audit(tmp_path / "a").rows["review_id"]) == sorted(AWKWARD)
    with (tmp_path / "rows.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row.values())
    assert sorted(row["review_id"].removeprefix("'") for row in rows) == sorted(AWKWARD)
    assert sorted(json.loads(row["tree"])[0]["id"] for row in rows) == sorted(AWKWARD)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("report.json", None, "Cannot read"),
        ("report.json", b"[", "damaged"),
        ("report.json", b'{"format_version": 99}', "newer format"),
        ("report.json", b'{"format_version": 1, "targets": 5}', "incomplete"),
        ("reviews.parquet", b"PAR1", "damaged"),
    ],
)
def test_a_damaged_audit_is_refused(reviews, tmp_path, name, content, words):
    assert run_audit(reviews, ids=["r1"], out=tmp_path) == open_audit(tmp_path).report
    (tmp_path / name).unlink()
    if content:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=words):
        open_audit(tmp_path)


def test_compare_shows_the_groups_and_the_verdicts_that_changed(reviews, tmp_path):
    run_audit(reviews, top=0.1, out=tmp_path / "strict")
    run_audit(reviews, top=0.3, out=tmp_path / "loose")
    run_audit(reviews, ids=["r1", "r2"], out=tmp_path / "two")
    comparison = compare_audits(tmp_path / "strict", tmp_path / "loose")
    overall = {g.error: g.direction for g in comparison.groups if g.column == "overall"}
    assert overall == {"false_negative": "better", "false_positive": "worse"}
    assert [change.flagged for change in comparison.changes] == [True] * 1200
    same = compare_audits(tmp_path / "strict", tmp_path / "strict")
    assert ({g.direction for g in same.groups}, len(same.changes)) == ({"same"}, 0)
    fewer = compare_audits(tmp_path / "strict", tmp_path / "two")
    assert (fewer.shared, fewer.removed, fewer.added) == (2, 5998, 0)


def test_only_an_earlier_audit_is_replaced(reviews, tmp_path):
    pl.DataFrame({"mine": [1]}).write_parquet(tmp_path / "reviews.parquet")
    for folder in (tmp_path, reviews.path):
        with pytest.raises(InputError, match="would be replaced"):
            run_audit(reviews, out=folder)
    assert pl.read_parquet(tmp_path / "reviews.parquet").columns == ["mine"]
    for _ in range(2):
        run_audit(reviews, flagged_only=True, out=tmp_path / "a")
    with pytest.raises(InputError, match="without --flagged"):
        compare_audits(tmp_path / "a", tmp_path / "a")
