import gzip
import random

import polars as pl
import pytest

from graphexp.errors import InputError
from graphexp.inputs.events.files import read_event_files
from graphexp.inputs.tables import read_ids
from tests.support.exports import FIRST, HEADER, ROWS, SECOND, WHOLE, frame, parquet, write
from tests.support.messages import any_mentions, mentions
from tests.support.networks import read_review_network

HALVES = {"a.csv": FIRST, "b.csv": SECOND}
MARKERS = {
    "_SUCCESS": "",
    "._SUCCESS.crc": b"crc\0\0\0\2\0",
    ".a.csv.crc": b"crc\0\0\0\2\0x",
    "a.csv.sha256": "ab12  a.csv",
    "_committed_1": '{"added": []}',
    "run_manifest": '{"entries": []}',
    "README.md": "# Reviews",
    "_spark_metadata/0": "v1",
}
BY_PRODUCT = {
    f"product_id={product}/part-0.parquet": parquet(rows.drop("product_id"))
    for (product,), rows in frame().partition_by("product_id", as_dict=True).items()
}
LAYOUTS = {
    "two paths": (HALVES, ["a.csv", "b.csv"]),
    "a path given again": (HALVES, ["a.csv", "*.csv", "./a.csv"]),
    "glob": ({**HALVES, "labels.tsv": "x"}, "*.csv"),
    "glob in a folder with brackets": ({"x[1]": HALVES, "x1/a.csv": "x"}, "x[1]/*.csv"),
    "deep glob": ({"x/a.csv": FIRST, "x/y/b.csv": SECOND, "x/c.txt": "x"}, "x/**/*.csv"),
    "glob of folders": ({"may/a": FIRST, "may/_SUCCESS": "", "mar/b": SECOND, "jun": "x"}, "ma?"),
    "folder with markers": ({"x": HALVES | MARKERS}, "x"),
    "empty parts": ({"x": {**HALVES, "c": "", "d": HEADER, "e": gzip.compress(b"")}}, "x"),
    "columns in another order": (
        {"a": FIRST, "b": frame(SECOND).select(reversed(frame().columns)).write_csv()},
        ["a", "b"],
    ),
    "another case": ({"a": FIRST, "b": SECOND.replace("user_id", "User ID")}, ["a", "b"]),
    "three formats": (
        {"a": FIRST, "b": parquet(frame()[3:5]), "c": frame()[5:].write_ndjson()},
        ["a", "b", "c"],
    ),
    "Hive": ({"x": BY_PRODUCT | {"_SUCCESS": ""}}, "x"),
    "Hive by glob": ({"x": BY_PRODUCT}, "x/*/*.parquet"),
    "Hive keys in the files too": ({"x": {"label=no/a": FIRST, "label=no/b": SECOND}}, "x"),
}


def put_in_bucket(bucket, folder):
    for path in folder.rglob("*"):
        if path.is_file():
            (bucket / path.relative_to(folder).as_posix()).write_bytes(path.read_bytes())


def read(source, **options):
    network, summary = read_review_network(source, **options)
    return network.tables["reviews"], summary


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(write(tmp_path / "here", {}))
    return tmp_path / "here"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_parts_give_the_table_of_one_file(layout, here, clean_table):
    files, source = LAYOUTS[layout]
    write(here, files)
    table, summary = read(source)
    assert table.equals(clean_table) and not summary.warnings


@pytest.mark.parametrize(
    "layout", sorted(LAYOUTS.keys() - {"a path given again", "glob in a folder with brackets"})
)
def test_parts_in_a_bucket_give_it_too(layout, here, bucket, clean_table):
    files, source = LAYOUTS[layout]
    put_in_bucket(bucket, write(here, files))
    urls = [f"{bucket}{name}" for name in ([source] if isinstance(source, str) else source)]
    assert read(urls)[0].equals(clean_table)


def test_a_folder_in_a_bucket_does_not_take_in_one_whose_name_starts_alike(here, bucket):
    put_in_bucket(bucket, write(here, {"x/a": FIRST, "x2/b": SECOND}))
    (bucket / "x/").write_bytes(b"")
    assert read(f"{bucket}x/")[0].height == read(f"{bucket}x")[0].height == 3
    for absent in ("y", "x/*.csv"):
        with pytest.raises(InputError, match="does not exist"):
            read(f"{bucket}{absent}")


@pytest.mark.parametrize("seed", range(5))
def test_any_split_into_parts_gives_the_same_table(seed, here, clean_table):
    chance = random.Random(seed)
    savers = [pl.DataFrame.write_csv, pl.DataFrame.write_ndjson, parquet]
    rows = frame().sample(fraction=1, shuffle=True, seed=seed)
    for number, part in enumerate(rows.iter_slices(chance.randint(1, 4))):
        columns = chance.sample(part.columns, part.width)
        write(here / f"x/{number}", chance.choice(savers)(part.select(columns)))
    assert read("x")[0].equals(clean_table)


def test_folder_keys_become_columns_but_never_replace_the_files_own_time(here):
    first, second = (half.replace("date", "created_at") for half in (FIRST, SECOND))
    null = "__HIVE_DEFAULT_PARTITION__"
    write(
        here, {"x/date=2023/shop=A%2FB%20C/a": first + "\n", f"x/date=2024/shop={null}/a": second}
    )
    table, summary = read("x")
    assert table["shop"].to_list() == ["A/B C"] * 3 + [None] * 3
    assert table["date"].to_list() == [2023] * 3 + [2024] * 3
    assert table["time"].equals(frame()["date"], check_names=False)
    assert any_mentions(summary.notes, "reviews", "folders", ": 'date', 'shop'.")


def test_a_single_file_gets_no_column_from_its_folder(here, clean_table):
    assert read(write(here / "day=3/a.csv", WHOLE))[0].equals(clean_table)


def test_parts_are_read_in_the_order_of_their_numbers(here):
    write(here, {f"x/part-{n}": HEADER + ROWS[0].replace(",5,", f",{n},") for n in (2, 10)})
    assert read("x", repeats="last")[0]["rating"].to_list() == [10]
    with pytest.raises(InputError, match=r"line 2 of x/part-2 and '10.0' on line 2 of x/part-10"):
        read("x")


def test_a_bad_cell_is_named_by_its_own_file_and_line(here):
    write(here, {"a": parquet(frame(FIRST)), "b": "Export\n" + SECOND.replace(",5,", ",x,")})
    with pytest.raises(InputError, match=r"^b, line 4, column 'rating': 'x'"):
        read(["a", "b"])
    (row,) = read_event_files(reviews=["a", "b"]).unreadable
    assert (row.file, row.number, row.review_id) == ("b", 4, "r4")


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (SECOND.replace("user_id", "username"), "'user_id' in a, and 'username' in b"),
        (frame(SECOND).drop("label").write_csv(), "'label' in a, and missing from b"),
        (frame(SECOND).drop("product_id").write_csv(), "'product_id' in a, and missing from b"),
        (SECOND.replace("user_id", "who"), "b has no reviewer column"),
        (frame(SECOND).rename({"rating": "stars"}).write_ndjson(), "and 'stars' in b"),
    ],
)
def test_files_that_disagree_on_a_role_are_named(here, second, message):
    write(here, {"a": FIRST, "b": second})
    with pytest.raises(InputError, match=message):
        read(["a", "b"])


def test_files_that_lack_a_further_column_or_a_json_key_are_named_in_a_warning(here):
    with_city = frame(FIRST).with_columns(city=pl.lit("Oslo"))
    write(here, {"a": with_city.write_ndjson(), "b": frame(SECOND).drop("label").write_ndjson()})
    table, summary = read(["a", "b"])
    assert (table["city"].count(), table["_label"].count(), table.height) == (3, 3, 6)
    assert mentions(summary.warnings[0], "'city', 'label'", "missing", "b")


def test_lists_of_ids_and_of_removals_add_up(here):
    write(here, {"a": "r1\nr2\n", "b": "why,review_id\nspam,r3\n", "c": ""})
    assert read_ids(["a", "b", "c"]) == ["r1", "r2", "r3"]
    removals = read_event_files(removals=["a", "b"]).removals
    assert removals.rows["review_id"].to_list() == ["r1", "r2", "r3"]
    assert removals.origin.place(2) == "b, line 2"
