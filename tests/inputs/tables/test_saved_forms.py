"""However a table was saved, it gives the snapshot of the clean file."""

import bz2
import csv
import gzip
import io
import json
import lzma
import unicodedata
from datetime import UTC, datetime

import polars as pl
import pytest
import xlsxwriter

from graphexp.inputs.building import build_graph, build_reviews, summary_of

HEADER = ["review_id", "reviewer_id", "product_id", "rating", "date", "prior", "label", "city"]
ROWS = [
    ["r1", "007", "0439", "4.5", "2021-03-14", "0.0350485571197053", "spam", "Zürich"],
    ["r2", "José", "0439", "1", "2021-11-02", "", "genuine", "New York, NY"],
    ["r3", "7", "439", "3", "2020-01-25", "0.125", "", 'a "big"\ntown'],
    ["r4", "-7", "439", "", "2020-01-05", "0.375", "spam", ""],
    ["r5", "José", "439", "5", "", "0.25", "genuine", "Paris"],
]


def delimited(rows=(HEADER, *ROWS), separator=",", end="\n", **style):
    out = io.StringIO()
    csv.writer(out, delimiter=separator, lineterminator=end, **style).writerows(rows)
    return out.getvalue()


def respelled(change, *columns):
    """The table with `change` applied to every filled cell of these columns."""
    rows = [list(row) for row in ROWS]
    for index in map(HEADER.index, columns):
        for row in rows:
            if row[index]:
                row[index] = change(row[index])
    return [HEADER, *rows]


def with_each_cell(change):
    """The table with `change` applied to every cell, those of the header too."""
    return [list(map(change, row)) for row in (HEADER, *ROWS)]


def dated(spell):
    """The table as CSV, with each date as `spell` writes it."""
    return delimited(respelled(lambda day: spell(datetime.fromisoformat(day + "T00:00Z")), "date"))


def typed_frame():
    return pl.read_csv(
        CLEAN.encode(),
        schema_overrides={"reviewer_id": pl.String, "product_id": pl.String, "date": pl.Date},
    )


def parquet():
    out = io.BytesIO()
    typed_frame().with_columns(pl.col("label").cast(pl.Categorical)).write_parquet(out)
    return out.getvalue()


def workbook():
    out = io.BytesIO()
    with xlsxwriter.Workbook(out, {"default_date_format": "dd/mm/yyyy"}) as book:
        book.add_worksheet("Notes").write(0, 0, "Exported on Monday")
        sheet = book.add_worksheet("Data")
        sheet.write(0, 1, "Reviews")
        for index, row in enumerate([HEADER, *typed_frame().rows()]):
            sheet.write_row(index + 2, 1, row)
    return out.getvalue()


CLEAN = delimited()
FORMS = {
    "byte-order mark": lambda: CLEAN.encode("utf-8-sig"),
    "UTF-16": lambda: delimited(separator="\t", end="\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda: CLEAN.encode("utf-16-le"),
    "Windows-1252": lambda: CLEAN.encode("cp1252"),
    "decomposed accents": lambda: unicodedata.normalize("NFD", CLEAN),
    "CRLF": lambda: CLEAN.replace("\n", "\r\n"),
    "CR": lambda: CLEAN.replace("\n", "\r"),
    "no final line end": lambda: CLEAN.rstrip(),
    "pipes": lambda: delimited(separator="|"),
    "decimal commas": lambda: delimited(
        respelled(lambda number: number.replace(".", ","), "rating", "prior"), ";"
    ),
    "spaces": lambda: delimited(with_each_cell(lambda cell: cell or "null"), " "),
    "NA": lambda: delimited(
        [[cell or "NA" for cell in row[:-1]] + row[-1:] for row in (HEADER, *ROWS)]
    ),
    "blank rows": lambda: delimited([[], HEADER, ROWS[0], [], ["  "], *ROWS[1:], [""] * 8]),
    "title": lambda: "sep=,\nReviews, March\n\n" + CLEAN,
    "padded cells": lambda: delimited(with_each_cell(lambda cell: f" {cell}\xa0")),
    "padded quotes": lambda: delimited(quoting=csv.QUOTE_ALL).replace('","', '" , "'),
    "trailing separator": lambda: delimited([[*row, ""] for row in (HEADER, *ROWS)]),
    "row numbers": lambda: delimited(
        [["", *HEADER], *([number, *row] for number, row in enumerate(ROWS))]
    ),
    "files joined": lambda: delimited([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
    "rows reversed": lambda: delimited([HEADER, *ROWS[::-1]]),
    "columns reversed": lambda: delimited([row[::-1] for row in (HEADER, *ROWS)]),
    "usual names": lambda: delimited(
        [["Review ID", "userId", "ASIN", "Stars", "Timestamp", "PRIOR", "is_fake", "city"], *ROWS]
    ),
    "month first": lambda: dated(lambda time: f"{time.month}/{time.day}/{time.year}"),
    "day first": lambda: dated(lambda time: f"{time:%d.%m.%Y}"),
    "month names": lambda: dated(lambda time: f"{time:%a, %B %d, %Y}"),
    "Unix seconds": lambda: dated(lambda time: str(int(time.astimezone(UTC).timestamp()))),
    "Unix milliseconds": lambda: dated(lambda time: str(int(time.timestamp() * 1000))),
    "gzip": lambda: gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": lambda: bz2.compress(CLEAN.encode()),
    "xz": lambda: lzma.compress(CLEAN.encode()),
    "JSON Lines": lambda: typed_frame().write_ndjson(),
    "JSON array": lambda: json.dumps(json.loads(typed_frame().write_json()), indent=2),
    "Parquet": parquet,
    "gzipped Parquet": lambda: gzip.compress(parquet()),
    "xlsx": workbook,
}


def saved(folder, content, name="table [1].dat"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return build_reviews(saved(folder, CLEAN), out=folder / "out")


def test_ids_keep_leading_zeros_signs_and_accents(clean):
    table = clean.table("reviews")
    assert table["reviewer_id"].to_list() == ["007", "José", "7", "-7", "José"]
    assert clean.kinds == {"review": 5, "reviewer": 4, "product": 2}
    assert table["city"][2] == 'a "big"\ntown'


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_snapshot(form, clean, tmp_path):
    snapshot = build_reviews(saved(tmp_path, FORMS[form]()), out=tmp_path / "out")
    assert snapshot.table("reviews").equals(clean.table("reviews"))
    assert snapshot.id == clean.id


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.DataFrame.lazy, pl.DataFrame.to_dict])
def test_a_frame_gives_the_clean_snapshot(convert, clean, tmp_path):
    assert build_reviews(convert(typed_frame()), out=tmp_path / "out").id == clean.id


def test_a_pandas_frame_gives_the_clean_snapshot(clean, tmp_path):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(typed_frame().to_dict(as_series=False)).set_index("review_id")
    frame["date"] = pandas.to_datetime(frame["date"], utc=True).dt.tz_convert("Asia/Tokyo")
    assert build_reviews(frame, out=tmp_path / "out").id == clean.id


def test_an_assumed_code_page_is_announced(tmp_path):
    snapshot = build_reviews(saved(tmp_path, CLEAN.encode("cp1252")), out=tmp_path / "out")
    assert any("Windows-1252" in note for note in summary_of(snapshot).notes)


@pytest.mark.parametrize(
    ("edges", "nodes"),
    [
        ("# Directed graph\n# FromNodeId\tToNodeId\n01\t1\n1\t2\n", "id;observed\n01;a\n1;\n2;b\n"),
        ("# a comment\n  2   1\n  1  01\n", "Node ID,Observed\r\n2, b \r\n01,a\r\n1,None\r\n"),
        ("citing,cited\n01,1\n1,2\n", '{"id":"01","observed":"a"}\n{"id":2,"observed":"b"}\n'),
    ],
)
def test_edge_and_node_files_come_in_the_same_forms(edges, nodes, tmp_path):
    clean = build_graph(
        {"source": ["01", "1"], "target": ["1", "2"]},
        nodes={"node_id": ["01", "1", "2"], "observed": ["a", None, "b"]},
        out=tmp_path / "clean",
    )
    paths = saved(tmp_path, edges, "edges"), saved(tmp_path, nodes.encode("utf-16"), "nodes")
    assert build_graph(paths[0], nodes=paths[1], out=tmp_path / "out").id == clean.id
