import polars as pl
import pytest

from graphexp import Decision, Label, NewReview, Removal
from graphexp.errors import InputError
from graphexp.inputs.building.reviews.links import Links
from graphexp.inputs.events.files import read_event_files
from tests.support.messages import any_mentions, mentions
from tests.support.networks import read_review_network

TABLES = ("reviews", "reviewers", "products", "labels", "decisions")


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Takes the content of each file where `read_event_files` takes its path."""
    monkeypatch.chdir(tmp_path)

    def read(**keywords):
        for name in {*TABLES, "removals"} & keywords.keys():
            content = keywords[name]
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
            keywords[name] = name
        return read_event_files(**keywords)

    return read


def by_line(table):
    pairs = [pair for events, rows in table.chunks(2) for pair in zip(rows, events, strict=True)]
    return [(table.origin.locate(row).number, event) for row, event in pairs]


def events(table):
    return [event for _, event in by_line(table)]


def test_reviews_come_in_the_order_of_the_file_with_their_lines(read):
    files = read(
        reviews="Export\n\nid;user;item;stars;date;prior;label;flagged;text;country\n"
        "z;u;p;4,5;2024-01-02;;spam;no;Good;de\n\n007;v;p;;;25%;;no;Bad;fr\n",
        reviewers="reviewer_id,prior,label\nu,0.9,spam\n",
        products="product_id,prior\np,0.2\n",
    )
    common = {"product_id": "p", "product_prior": 0.2}
    rated = {"rating": 4.5, "time": 1704153600.0, "reviewer_prior": 0.9}
    assert by_line(files.reviews) == [
        (4, NewReview(review_id="z", reviewer_id="u", **rated, **common)),
        (6, NewReview(review_id="007", reviewer_id="v", prior=0.25, **common)),
    ]
    assert by_line(files.labels_of_reviews) == [(4, Label(review_id="z", spam=True))]
    assert any_mentions(files.summary.notes, "reviews", "not used: 'country', 'text'.")
    assert [score.flagged for _, score in by_line(files.scores_of_reviews)] == [False, False]
    assert not any("kept for audits" in note for note in files.summary.notes)
    assert "reviewers' labels are not sent" in files.summary.warnings[0]


def test_derived_ids_are_those_of_a_build_even_for_rows_that_only_a_further_column_tells_apart(
    read,
):
    files = read(
        reviews="user,item,stars,date,label,label_weight,zone\n"
        "u,p,5,2024-01-02,spam,9,a\nu,p,5,2024-01-02,spam,10,a\nu,p,5,2024-01-02,spam,2,b\n"
        "v,p,1,2024-01-03 10:00,genuine,3,a\n"
    )
    built = read_review_network("reviews")[0].tables["labelweights"]
    expected = dict(built.iter_rows())
    assert {label.review_id: label.weight for label in events(files.labels_of_reviews)} == expected
    assert {review.review_id for review in events(files.reviews)} == expected.keys()
    assert sum("-" in review_id for review_id in expected) == 2


def test_a_row_with_a_bad_cell_fails_alone_and_the_rules_are_counted_once(read):
    files = read(
        reviews="id,user,item,prior,date,label\n"
        "a,u,NA,0.1,25/01/2024,spam\nb,u,p,1.5,,\nc,u,,0.1,,\nd,u,p,0.1,soon,\n"
        "e,u,p,0.1,,maybe\nf,u,p,0.2,01/02/2024,genuine\n"
    )
    assert [review.review_id for review in events(files.reviews)] == ["a", "f"]
    faults = {(row.number, row.review_id): row.reason for row in files.unreadable}
    assert faults.keys() == {(3, "b"), (4, "c"), (5, "d"), (6, "e")}
    assert mentions(faults[3, "b"], "'prior'", "'1.5'", "probability")
    assert files.summary.rules == {"ids_like_missing": 1}


@pytest.mark.parametrize(
    ("column", "cells", "message"),
    [
        ("prior", ["1", "40", "85"], "most of the column"),
        ("date", ["01/02/2024", "2024-03-04", "2024-03-05"], "--date-order"),
        ("date", ["01/02/2024", "soon", "2024-03-05"], "--date-order"),
        ("date", ["25/01/2024", "26/01/2024", "01/27/2024"], "--date-order"),
        ("rating", ["1,500", "2", "3"], "--decimal"),
        ("label", ["-1", "1", "1"], "--spam-label"),
        ("score", ["1", "0", "1"], "rating or .*prior"),
    ],
)
def test_doubt_about_a_whole_column_fails_the_file(read, column, cells, message):
    rows = "".join(f"u{number};p;{cell}\n" for number, cell in enumerate(cells))
    with pytest.raises(InputError, match=message):
        read(reviews=f"user;item;{column}\n{rows}")


def test_rows_that_contradict_each_other_need_repeats(read):
    reviews = "id,user,item,prior\na,u,p,0.1\na,u,p,0.2\n"
    with pytest.raises(InputError, match="--repeats"):
        read(reviews=reviews)
    assert [review.prior for review in events(read(reviews=reviews, repeats="last").reviews)] == [
        0.2
    ]


def test_an_export_without_rows_has_no_events(read):
    files = read(reviews="user,item,stars,date\n", labels="review_id,label\n", removals="")
    assert files.event_count() == 0 and not files.unreadable
    (warning,) = files.summary.warnings
    assert mentions(warning, "removals", "empty")


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("review_id,label,weight", {}),
        ("review_id,label,n", {"columns": {"label_weight": "n"}}),
        ("id,label,n", {"columns": {"labels.label_weight": 3}, "labels_by": "review"}),
    ],
)
def test_labels_take_their_weights(read, header, options):
    files = read(labels=f"{header}\nb,spam,2.5\na,genuine,\nc,unknown,4\nd,spam,x\n", **options)
    assert events(files.labels) == [
        Label(review_id="b", spam=True, weight=2.5, sampled=True),
        Label(review_id="a", spam=False, weight=1),
    ]
    assert files.summary.rules == {"missing_labels": 1, "missing_label_weights": 1}
    assert [(row.number, row.review_id) for row in files.unreadable] == [(5, "d")]


def test_labels_can_be_declared_random_or_complete(read):
    reviews, labels = "id,user,item,prior\na,u,p,0.5\nb,v,p,0.5\n", "review_id,label\nb,spam\n"
    sample = read(reviews=reviews, labels=labels, random_labels=True)
    assert events(sample.labels) == [Label(review_id="b", spam=True, sampled=True)]
    marked = read(reviews=reviews, labels=labels, unlabelled_genuine=True)
    sent = events(marked.labels_of_reviews) + events(marked.labels)
    assert sent == [Label(review_id="a", spam=False), Label(review_id="b", spam=True)]


def test_a_weight_whose_point_may_mark_thousands_needs_decimal(read):
    labels = "review_id;label;weight\na;spam;2,5\nb;genuine;1.200\n"
    with pytest.raises(InputError, match=r"line 3.*--decimal"):
        read(labels=labels)
    weights = [label.weight for label in events(read(labels=labels, decimal="comma").labels)]
    assert weights == [2.5, 1200]


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("reviewer_id,note,label", {}, "labels by reviewer, but"),
        ("reviewer_id,product_id,label", {}, "labels by reviewer and product"),
        ("review_id,user,label", {"labels_by": "reviewer"}, "labels by reviewer, but"),
        ("id,note,label", {"layout": "bitcoin"}, "labels by reviewer, but"),
        ("id,note,label", {}, "--labels-by review"),
        ("key,note,label", {}, "no column of review ids"),
        ("review_id,note,label", {"columns": {"label_weight": "w"}}, "matches no column"),
    ],
)
def test_labels_that_are_not_surely_by_review_are_refused(read, header, options, message):
    with pytest.raises(InputError, match=message):
        read(labels=f"{header}\n1,2,spam\n", **options)


def test_the_label_table_wins_over_a_reviews_own_label(read):
    reviews = "id,user,item,prior,label\na,u,p,0.1,spam\nb,u,p,0.1,spam\n"
    files = read(reviews=reviews, labels="a,0\n")
    assert events(files.labels_of_reviews) == [Label(review_id="b", spam=True)]
    assert events(files.labels) == [Label(review_id="a", spam=False)]


@pytest.mark.parametrize(
    ("content", "options", "lines"),
    [
        ("17\n\n# spam ring\n4\n", {}, [1, 4]),
        ("17, 4\n", {}, [1, 1]),
        ("17.0\r\n4.0\r\n".encode("utf-16"), {}, [1, 2]),
        ("[17, 4]", {}, [1, 2]),
        ("review_id\n17\n4\n", {}, [2, 3]),
        ("user;Review ID\nu;17\nv;4\n", {}, [2, 3]),
        ('{"review_id": 17}\n{"review_id": 4}\n', {}, [1, 2]),
        ("why,key\nspam,17\nspam,4\n", {"columns": {"review": "key"}}, [2, 3]),
        ("spam,17\nspam,4\n", {"columns": {"removals.review": 2}}, [1, 2]),
    ],
)
def test_removals_come_from_a_list_or_a_table(read, content, options, lines):
    removals = [Removal(review_id="17"), Removal(review_id="4")]
    found = by_line(read(removals=content, **options).removals)
    assert found == list(zip(lines, removals, strict=True))


def test_removals_come_from_parquet(tmp_path):
    pl.DataFrame({"review_id": [17, None], "why": ["spam", "spam"]}).write_parquet(
        tmp_path / "gone"
    )
    files = read_event_files(removals=str(tmp_path / "gone"))
    assert events(files.removals) == [Removal(review_id="17")]
    assert [(row.unit, row.number) for row in files.unreadable] == [("row", 2)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("user_id\n17\n4\n", "Only reviews can be removed"),
        ("user_id,product_id\n17,4\n", "has no review column"),
        ("17,4\n18,5\n", "--column removals.review=1"),
        ("[17, null]", "item 2"),
    ],
)
def test_ids_that_may_not_be_those_of_reviews_remove_nothing(read, content, message):
    with pytest.raises(InputError, match=message):
        read(removals=content)


def test_a_file_without_any_of_the_detectors_columns_gets_the_warning_too(tmp_path):
    (tmp_path / "new.csv").write_text("review_id,user,item,prior\nr1,ann,lamp,0.5\n")
    files = read_event_files(reviews=tmp_path / "new.csv", wanted_columns=["text_length"])
    assert any("text_length" in warning for warning in files.summary.warnings)


@pytest.mark.parametrize("name", ["Phone", "device_id", "device"])
def test_a_link_is_found_under_the_builds_name_or_that_of_its_kind(read, name):
    rows = f"id,user,item,prior,{name}\na,u,p,0.5,007\nb,u,p,0.5,0.0.0.0\n"
    files = read(reviews=rows, links=Links({"device": "phone"}))
    assert [each.links for each in events(files.reviews)] == [{"device": "007"}, {"device": None}]


def test_decisions_go_by_their_times_and_a_bad_row_fails_alone(read):
    files = read(
        decisions="target_id,kind,spam,time\nd,device,withdrawn,2024-01-02\nr,,1,\n"
        "d,device,spam,2024-01-01\nu,account,,\n",
        links=Links({"device": ""}),
    )
    assert by_line(files.decisions) == [
        (4, Decision(target_id="d", kind="device", spam=True, time=1704067200.0)),
        (2, Decision(target_id="d", kind="device", spam=None, time=1704153600.0)),
        (3, Decision(target_id="r", spam=True)),
    ]
    assert [row.number for row in files.unreadable] == [5]
