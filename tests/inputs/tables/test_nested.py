import base64
import json
import uuid

import pandas as pd
import polars as pl
import pytest

from graphexp.errors import InputError
from tests.support.exports import frame, parquet
from tests.support.networks import read_review_network

RECORDS = frame().with_columns(pl.col("date").cast(pl.String)).to_dicts()
UUID = uuid.UUID("f81d4fae-7dec-11d0-a765-00a0c91e6bf6")


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def with_author(record, number=0):
    record = dict(record)
    return {"author": {"id": record.pop("user_id"), "hours": number}, **record}


def deeply(record):
    record = dict(record)
    by = [{"profile": {"key": record.pop("user_id")}}]
    return {"review": {"by": by, "stars": {"given": record.pop("rating")}}, **record}


def as_mongo(record, date):
    wrapped = {"_id": {"$oid": record["review_id"]}, "user_id": {"$oid": record["user_id"]}}
    wrapped |= {"rating": {"$numberInt": str(record["rating"])}, "date": {"$date": date}}
    return wrapped | {name: record[name] for name in ("product_id", "label")}


AUTHORED = [with_author(record, number) for number, record in enumerate(RECORDS)]
MILLISECONDS = frame()["date"].dt.epoch("ms").to_list()
DEEP_PATHS = {"reviewer": "review.by.0.profile.key", "rating": "review.stars.given"}
FORMS = {
    "JSON Lines": (lambda: lines(AUTHORED), {}),
    "a named path": (lambda: lines(AUTHORED), {"reviewer": "author.id"}),
    "an indented array": (lambda: json.dumps(AUTHORED, indent=2), {}),
    "Parquet structs": (lambda: parquet(pl.DataFrame(AUTHORED)), {}),
    "JSON in CSV": (
        lambda: pl.DataFrame(
            [r | {"author": json.dumps(r["author"])} for r in AUTHORED]
        ).write_csv(),
        {"reviewer": "author.id"},
    ),
    "objects among plain ids": (
        lambda: lines([*AUTHORED[:5], AUTHORED[5] | {"author": "di"}]),
        {},
    ),
    "deep JSON": (lambda: lines(map(deeply, RECORDS)), DEEP_PATHS),
    "deep Parquet": (lambda: parquet(pl.DataFrame(map(deeply, RECORDS))), DEEP_PATHS),
    "Python's dicts": (lambda: "".join(f"{r | {'seen': (None, True)}}\n" for r in AUTHORED), {}),
    "relaxed MongoDB": (
        lambda: lines(as_mongo(r, r["date"].replace(" ", "T") + "Z") for r in RECORDS),
        {},
    ),
    "canonical MongoDB": (
        lambda: lines(map(as_mongo, RECORDS, [{"$numberLong": str(ms)} for ms in MILLISECONDS])),
        {},
    ),
    "old MongoDB": (lambda: json.dumps(list(map(as_mongo, RECORDS, MILLISECONDS))), {}),
    "MongoDB in Parquet": (
        lambda: parquet(pl.DataFrame(map(as_mongo, RECORDS, MILLISECONDS))),
        {},
    ),
    "text as bytes": (lambda: parquet(frame().cast({"user_id": pl.Binary})), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_values_inside_values_give_the_flat_table(form, read, clean_table):
    make, columns = FORMS[form]
    assert read(make(), columns=columns)[0].equals(clean_table)


@pytest.mark.parametrize("convert", [pl.DataFrame, pd.DataFrame])
def test_a_frame_may_hold_objects(convert, clean_table):
    assert read_review_network(convert(AUTHORED))[0].tables["reviews"].equals(clean_table)


def test_a_path_for_the_reviews_leaves_a_flat_label_table_as_it_is(read):
    labels = {"author": ["cy"], "label": ["spam"]}
    records = [{key: r[key] for key in ("author", "product_id")} for r in AUTHORED]
    _, summary = read(lines(records), columns={"reviewer": "author.id"}, labels=labels)
    assert summary.counts["spam reviews"] == 1


@pytest.mark.parametrize(
    "source",
    [
        pl.DataFrame({"user": [UUID.bytes], "item": ["p"]}),
        pd.DataFrame({"user": [UUID.bytes], "item": ["p"]}),
        pd.DataFrame({"user": [UUID], "item": ["p"]}),
        {"$uuid": str(UUID)},
        {"$binary": {"base64": base64.b64encode(UUID.bytes).decode(), "subType": "04"}},
    ],
)
def test_a_uuid_is_spelled_as_in_a_csv_file(source, read):
    if isinstance(source, dict):
        table, _ = read(lines([{"user": source, "item": "p"}]))
    else:
        table = read_review_network(source)[0].tables["reviews"]
    assert table["reviewer_id"].to_list() == [str(UUID)]


def test_bytes_are_hex_in_every_part_if_any_part_is_not_text(tmp_path):
    for name, user in (("a", b"abc"), ("b", b"\xff\0")):
        pl.DataFrame({"user": [user], "item": [name]}).write_parquet(tmp_path / name)
    table = read_review_network(tmp_path)[0].tables["reviews"]
    assert set(table["reviewer_id"]) == {"616263", "ff00"}


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"steamid": "1", "hours": 3}, ".*object.*'steamid', 'hours'"),
        ({"id": {"low": 1, "high": 2}}, "is an object"),
        ({"id": "1", "author_id": "2"}, "is an object"),
        (["u1", "u2"], "is an array"),
        ([7], "is an array"),
    ],
)
@pytest.mark.parametrize("save", [lines, lambda records: parquet(pl.DataFrame(records))])
def test_an_object_is_never_an_id(value, message, save, read):
    with pytest.raises(InputError, match=f"column 'author': the reviewer {message}"):
        read(save([{"author": value, "item": "p"}]))


def test_ids_in_braces_and_brackets_are_no_objects(read):
    ids = ["[bot] Ann", f"{{{UUID}}}", "{x}", "[7]", "{}"]
    table, _ = read("user,item\n" + "".join(f"{each},p\n" for each in ids))
    assert set(table["reviewer_id"]) == set(ids)


def test_a_long_number_in_an_object_keeps_its_digits_or_is_refused(read):
    table, _ = read('{"author": {"id": 76561198012345679}, "item": "p"}')
    assert table["reviewer_id"].to_list() == ["76561198012345679"]
    with pytest.raises(InputError, match="rounded"):
        read('{"author": {"id": 123456789012345678901234}, "item": "p"}')
