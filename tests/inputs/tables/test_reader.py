import gzip
import os
import threading

import pytest

from graphexp.errors import InputError
from graphexp.inputs.tables import delimited
from graphexp.inputs.tables.text import MAX_ROW_BYTES
from tests.support.exports import workbook
from tests.support.networks import read_review_network

HEADER = "id,user,item,rating\n"


def sheet(*row):
    """A header, a blank row, and one review."""
    return {"A1": ["id", "user", "item", "rating"], "A3": row}


@pytest.mark.parametrize(
    ("content", "message", "options", "column", "expected"),
    [
        (
            "a,b,5,1300000000\n",
            "4 columns.*reviewer.*--layout",
            {"layout": "amazon-2018"},
            "reviewer_id",
            "b",
        ),
        (
            "a,b,5\n",
            "--column reviewer=1",
            {"columns": {"reviewer": 2, "product": 1}},
            "reviewer_id",
            "b",
        ),
        (
            "user,product code\na,b\n",
            "no product column.*'product code'.*--column product=",
            {"columns": {"product": "Product_Code"}},
            "product_id",
            "b",
        ),
        (
            "who,what\na,b\n",
            "--column",
            {"columns": {"reviewer": "who", "product": "what"}},
            "product_id",
            "b",
        ),
        (
            "user_id,author_id,item\na,b,c\n",
            "could each be the reviewer",
            {"columns": {"reviewer": "author_id"}},
            "reviewer_id",
            "b",
        ),
        (
            "user,item,Score\na,b,1\n",
            "rating or the spam prior",
            {"columns": {"prior": "score"}},
            "_prior",
            1,
        ),
        (
            "user,item,label\na,b,-1\n",
            "line 2, column 'label'.*--spam-label=-1",
            {"spam_label": -1},
            "_label",
            True,
        ),
        (
            "user,item,label\na,b,CG\n",
            "not a known label.*--spam-label",
            {"spam_label": "CG"},
            "_label",
            True,
        ),
        (
            "user;item;rating\na;b;1,500\n",
            "line 2.*--decimal comma",
            {"decimal": "comma"},
            "rating",
            1.5,
        ),
        ("user;item;rating\na;b;1,500\n", "--decimal point", {"decimal": "point"}, "rating", 1500),
        (
            "user,item\nЖдён,b\n".encode("cp1251"),
            "line 2.*--encoding",
            {"encoding": "cp1251"},
            "reviewer_id",
            "Ждён",
        ),
        (
            "user,item\nb,\na,c\n",
            "line 2, column 'item'.*--skip-incomplete",
            {"skip_incomplete": True},
            "product_id",
            "c",
        ),
        ("user:item\na:b\n", "--column", {"separator": ":"}, "product_id", "b"),
        (
            workbook(May=sheet("r", "a", "b", 1), June=sheet("r", "a", "b", 2)),
            "'May', 'June'.*--sheet",
            {"sheet": "June"},
            "rating",
            2,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_open_question_stops_with_the_flag_that_settles_it(
    read, content, message, options, column, expected
):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **options)[0][column].to_list() == [expected]


BAD_FILES = {
    "after blank and quoted lines": (
        'Title\n\nid,user,item,rating,note\nr1,a,b,1,"x\ny"\n\nr2,a,c,good,z\n',
        r"reviews.csv, line 7, column 'rating': 'good' is not a number",
    ),
    "JSON Lines": (
        '{"user":"a","item":"b","rating":1}\n\n{"user":"a","item":"b","rating":"x"}\n',
        "line 3, column 'rating'",
    ),
    "workbook": (workbook(Data=sheet("r", "a", "b", "x")), "row 3, column 'rating'"),
    "prior above 1": (
        "user,item,prior\na,b,0.5\na,c,1.5\n",
        "line 3, column 'prior': '1.5' is not a probability",
    ),
    "prior NaN": ("user,item,prior,rating\na,b,NaN,1\n", "'NaN' is not a probability"),
    "prior missing": ("user,item,prior\na,b,0.5\na,c,\n", "line 3.*no rating or date"),
    "infinite rating": (HEADER + "r,a,b,inf\n", "not finite"),
    "flag": (
        "user,item,flagged\na,b,maybe\n",
        "'maybe' does not say whether the review is flagged",
    ),
    "short row": (
        HEADER + "r1,a,b,1\nr2,a,2\n",
        "line 3: the table has 4 columns, but this row has 3",
    ),
    "long row": (HEADER + "r1,a,b,1\nr2,a,b,1,5\n", "line 3: .* this row has 5"),
    "open quote": (HEADER + 'r1,a,b,1\nr2,"a,b,1\nr3,a,b,2\n', "line 3: a quote opens"),
    "two open quotes": (HEADER + 'r1,"a,b,1\nr2,"a,b,2\n', "line 2: a quote opens"),
    "rounded id": (HEADER + "r1,1.23457E+15,b,1\n", "rounded as a number"),
    "spreadsheet error": (HEADER + "r1,#NAME?,b,1\n", "spreadsheet's error"),
    "long id": (HEADER + f"r1,{'u' * 1025},b,1\n", "over 1024 bytes"),
    "NUL in an id": (HEADER + "r1,a\0a,b,1\n", "NUL"),
    "control characters": (HEADER + "r1,a,b,\x1b[2J\n", r"'\\x1b\[2J'"),
    "mixed encodings": (
        (HEADER + "r1,é,b,1\n").encode() + b"r2,\xe9,b,1\n",
        "line 3.*not valid UTF-8",
    ),
    "broken JSON": (
        '{"user":"a","item":"b"}\n{"user":"a","item"\n',
        "line 2: the record is not valid JSON",
    ),
    "empty": ("", "is empty"),
    "header only": (HEADER, "no reviews below its header"),
    "cut gzip": (gzip.compress(HEADER.encode() * 50)[:-12], "damaged or cut short"),
    "cut Parquet": (b"PAR1\x15\x04" + b"x" * 50, "damaged Parquet"),
    "cut workbook": (workbook(Data=sheet())[:200], "damaged"),
    "picture": (
        b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)),
        "not a table in a known format",
    ),
}


@pytest.mark.parametrize("case", BAD_FILES)
def test_a_bad_file_is_refused_with_its_place(read, case):
    content, message = BAD_FILES[case]
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: HEADER + "x" * (MAX_ROW_BYTES + 1), "line 2: .*longer.*limit"),
        (lambda: gzip.compress(b"a,b\n" * (20 << 20)), "limit on unpacked size"),
        (lambda: "user,item" + ",x" * 5000, "limit of 4,096"),
        (lambda: workbook(Data={"A1": ["user"], "XFD10000": ["x"]}), "reaches cell XFD10000"),
    ],
)
def test_a_file_past_a_limit_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"rating": "strs"}}, "rating='strs' matches no column"),
        ({"columns": {"colour": "x"}}, "role 'colour'"),
        ({"layout": "imdb"}, "choose yelp-metadata"),
        ({"encoding": "klingon"}, "--encoding"),
        ({"separator": "::"}, "--separator"),
    ],
)
def test_a_wrong_option_is_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(HEADER + "r,a,b,1\n", **options)


def test_a_source_that_is_not_a_file_or_a_table_is_refused(tmp_path):
    for source, message in (
        (tmp_path, "holds no table"),
        (tmp_path / "x", "not exist"),
        (3, "not a table"),
    ):
        with pytest.raises(InputError, match=message):
            read_review_network(source)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("u\tp\t5.0\t-1\t2014-10-11\n", {"layout": "yelp-metadata"}),
        ("10/11/2014 r u p Y 28 11 18 5\n", {"layout": "yelpchi"}),
        ("u,p,5.0,1412985600\n", {"layout": "amazon-2014"}),
        ("p,u,5.0,1412985600\r\n", {"layout": "amazon-2018"}),
        ("u,p,5,1412985600.0\n", {"layout": "bitcoin"}),
        (
            '{"review_id":"r","user_id":"u","business_id":"p","stars":5.0,'
            '"date":"2014-10-11 00:00:00","text":"Good"}',
            {},
        ),
        (
            '{"reviewerID":"u","asin":"p","overall":5.0,'
            '"unixReviewTime":1412985600,"style":{"Size":"L"}}',
            {},
        ),
        (
            '{"user_id":"u","parent_asin":"p","rating":5.0,"timestamp":1412985600000,"images":[]}',
            {},
        ),
    ],
)
def test_each_public_layout_is_known(read, content, options):
    table, _ = read(content, **options)
    expected = ("u", "p", "5.0", "2014-10-11 00:00:00.000000")
    assert table.drop("review_id", "_label", strict=False).cast(str).row(0) == expected
    assert "_label" not in table or table["_label"].all()


def test_clean_csv_is_never_read_row_by_row(read, monkeypatch):
    monkeypatch.delattr(delimited, "_read_row_by_row")
    table, _ = read('Title\r\nuser,item,note,rating\r\na,b,"x, ""y""\r\nz",1\r\n\r\na,c,,\r\n')
    assert table.height == 2


def test_unpaired_quotes_in_tsv_lose_no_row(read):
    table, _ = read('id\tuser\titem\tnote\nr1\ta\tb\t"Big\nr2\ta\tc\t5" wide\nr3\ta\td\t"x\n')
    assert table["note"].to_list() == ['"Big', '5" wide', '"x']


def test_an_id_that_looks_missing_is_kept_and_counted(read):
    table, summary = read(HEADER + "r1,a,NA,1\nr2,a,None,2\n")
    assert table["product_id"].to_list() == ["NA", "None"]
    assert summary.rules["ids_like_missing"] == 2


def test_brackets_in_a_path_are_not_taken_for_a_pattern(tmp_path):
    for name, user in (("a[1]", "meant"), ("a1", "other")):
        (tmp_path / name).write_text(f'{{"user": "{user}", "item": "p", "text": "Good"}}')
    network, summary = read_review_network(tmp_path / "a[1]")
    assert (network.ids[1], summary.rules["free_text_columns"]) == ("meant", 1)


def test_a_pipe_is_read_like_a_file(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=[HEADER + "r,a,b,1\n"], daemon=True).start()
    assert read_review_network(pipe)[1].counts["reviews"] == 1
