"""What a spreadsheet makes of the files of rows. LibreOffice opens them."""

import csv
import subprocess
import zipfile
from contextlib import closing
from datetime import datetime

import polars as pl
import pytest

import graphexp
from graphexp.errors import InputError
from graphexp.outputs import workbooks
from graphexp.outputs.row_files import csv_part
from tests.support.commands import graphexp as run
from tests.support.detectors import labelled_reviews
from tests.support.messages import mentions
from tests.support.tools import tool

LIKE_VALUES = ["12e34", "0439", "1234567890123456789"]
TEXTS = [
    *LIKE_VALUES,
    *["1-2", "TRUE", "=1+1", "{=1+1}", "+1", "'quoted", "https://tool.test/", " spaced "],
    *["<r><t>markup</t></r>", "<r>&<</r>", "_x0041_", "ü\x1b"],
]


def opened_and_saved(folder, *files):
    """Each file's rows, as LibreOffice shows them."""
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    as_utf8 = "csv:Text - txt - csv (StarCalc):44,34,76"
    command = [tool("soffice"), profile, "--headless", "--convert-to", as_utf8, *files]
    subprocess.run([*command, "--outdir", folder / "saved"], check=True, capture_output=True)
    texts = ((folder / "saved" / f"{file.stem}.csv").read_text() for file in files)
    return [list(csv.DictReader(text.split("\n"))) for text in texts]


def test_a_spreadsheet_alters_ids_in_a_csv_and_none_in_an_xlsx(tmp_path):
    time = datetime(2024, 5, 31, 18, 30)
    rows = pl.DataFrame({"id": TEXTS, "=2+2": 2**62 + 1, "time": time, "score": float("nan")})
    with closing(workbooks.XlsxRows(tmp_path / "book.xlsx")) as book:
        for part in rows.iter_slices(4):
            book.write(part)
    (tmp_path / "plain.csv").write_bytes(csv_part(rows, header=True))
    from_xlsx, from_csv = opened_and_saved(tmp_path, tmp_path / "book.xlsx", tmp_path / "plain.csv")
    others = {"=2+2": str(2**62 + 1), "time": "2024-05-31 18:30:00", "score": ""}
    assert from_xlsx == [{"id": text, **others} for text in TEXTS]
    assert not set(LIKE_VALUES) & {row["id"] for row in from_csv}
    assert "'=2+2" in from_csv[0] and "2" not in {row["id"] for row in from_csv}
    with zipfile.ZipFile(tmp_path / "book.xlsx") as archive:
        sheet = archive.read("xl/worksheets/sheet1.xml")
    assert b"</f>" not in sheet and b"hyperlink" not in sheet
    assert pl.read_excel(tmp_path / "book.xlsx", columns=["time"])["time"][0] == time


@pytest.fixture(scope="module")
def table():
    reviews = labelled_reviews(300).select(pl.col("^.*_id$"), "rating", "time", "label")
    number = pl.int_range(pl.len())
    device = pl.format("d{}", number % 9)
    return reviews.with_columns(detector_score=number / 300, belief=number, device=device)


@pytest.fixture(scope="module")
def snapshot(table, tmp_path_factory):
    out = tmp_path_factory.mktemp("rows") / "snapshot"
    return graphexp.build_reviews(table, links={"device": "device"}, out=out)


def test_an_audits_files_append_the_tables_columns_but_for_links(table, snapshot, tmp_path):
    files = "--csv", tmp_path / "rows.csv", "--xlsx", tmp_path / "rows.xlsx"
    run("audit", "--snapshot", snapshot.path, "--out", tmp_path / "audit", *files)
    released = graphexp.open_audit(tmp_path / "audit").rows.columns
    appended = ["rating", "time", "detector_score", "own_belief"]
    expected = table.sort("review_id").select("rating", "time", "detector_score", "belief")
    expected = expected.with_columns(pl.col("time").cast(pl.Datetime))
    as_csv = pl.read_csv(tmp_path / "rows.csv", try_parse_dates=True)
    for rows in (as_csv, pl.read_excel(tmp_path / "rows.xlsx")):
        assert rows.columns == released + appended
        cells = (
            rows.sort("review_id").select(appended).with_columns(pl.col("time").cast(pl.Datetime))
        )
        assert cells.with_columns(pl.col("detector_score").round(9)).rows() == (
            expected.with_columns(pl.col("detector_score").round(9)).rows()
        )
    graphexp.run_audit(snapshot, by=["device_id"], csv=tmp_path / "by.csv")
    assert set(pl.read_csv(tmp_path / "by.csv")["device_id"]) == set(table["device"])


def test_more_rows_than_a_sheet_holds_are_refused_before_the_search(
    snapshot, tmp_path, monkeypatch
):
    monkeypatch.setattr(workbooks, "MOST_ROWS", 299)
    with pytest.raises(InputError) as raised:
        graphexp.run_audit(snapshot, xlsx=tmp_path / "rows.xlsx", progress=pytest.fail)
    assert mentions(str(raised.value), "300", "299", "CSV") and not any(tmp_path.iterdir())
