"""Comments, stray quotes, compact times, and NA."""

import random
from datetime import datetime

import polars as pl
import pytest

from graphexp.errors import InputError
from tests.support.exports import HEADER, ROWS, WHOLE, frame, write
from tests.support.messages import mentions
from tests.support.networks import read_graph_network

COMMENTED_EDGES = {
    "counts above": "#Nodes\t4\n#Edges\t3\n1\t2\n2\t3\n3\t4\n",
    "more comments than edges": "#a 1\n#b 2\n#c 3\n#d 4\n1 2\n2 3\n3 4\n",
    "SNAP": "# Directed graph: links from pages to pages\n# Nodes: 4 Edges: 3\n"
    "# FromNodeId\tToNodeId\n1\t2\n2\t3\n3\t4\n",
    "prose with known names": "# from one page to the next\n1 2\n2 3\n3 4\n",
    "a header after a mark": "# source target\n1 2\n2 3\n3 4\n",
    "KONECT": "% sym unweighted\n%3 4 4\n1 2\n2 3\n3 4\n",
    "a long licence": "# This line, like the others, says little.\n" * 300 + "1,2\n2,3\n3,4\n",
    "inside": "1 2\n# end\n2 3\n#\n  # indented, and longer\n3 4\n#EOF\n",
    "an edge left out": "source,target\n1,2\n#2,9\n2,3\n3,4\n",
    "a second header": "1\t2\n2\t3\n#source\ttarget\n3\t4\n",
    "a quote": '1,2\n# the 5" disk\n2,3\n# and the 3" one\n3,4\n',
    "between words": "a b\n# more\nb c\nc d\n",
}


def graph_of(tmp_path, text, **options):
    return read_graph_network(write(tmp_path / "edges", text), **options)


@pytest.mark.parametrize("case", COMMENTED_EDGES)
def test_comments_are_no_edges(case, tmp_path):
    _, summary = graph_of(tmp_path, COMMENTED_EDGES[case])
    assert (summary.counts["nodes"], summary.counts["edges"]) == (4, 3)
    assert len(summary.warnings) == 1  # It says that there is no evidence.


@pytest.mark.parametrize("seed", range(10))
def test_comments_anywhere_leave_the_reviews_as_they_are(seed, read, clean_table):
    chance, lines = random.Random(seed), [HEADER, *ROWS]
    for comment in chance.sample(["#", "# a, b", "#page 2", "% x", "# " + ROWS[0][:-1]], 3):
        lines.insert(chance.randrange(len(lines) + 1), comment + "\n")
    table, summary = read("".join(lines))
    assert table.equals(clean_table)
    assert summary.rules.get("comment_lines", 0) + summary.rules.get("title_rows", 0) == 3


def test_ids_may_start_with_a_mark(read, tmp_path):
    table, summary = read(WHOLE.replace("\nr", "\n#100"))
    assert (table.height, summary.warnings) == (6, [])
    assert graph_of(tmp_path, "#tea #jam\n#jam #oil\n")[1].counts["edges"] == 2
    table, _ = read('note,user,item\n"a\n# b\n#c",u,p\n# Great,v,p\nso so,w,p\n')
    assert table.height == 3
    with pytest.raises(InputError, match="line 3: the table has 6 columns"):
        read(WHOLE.replace("\nr", "\n#100").replace(",jam,4", ",4"))


def test_a_line_that_may_be_a_row_or_a_comment_is_questioned(tmp_path):
    text = "#Nodes\t3\nann\tbob\nbob\tcy\n"
    _, summary = graph_of(tmp_path, text)
    assert "from line 1 on. Give --comments" in summary.warnings[0]
    for comments, edge_count in ((True, 2), (False, 3)):
        _, summary = graph_of(tmp_path, text, comments=comments)
        assert (summary.counts["edges"], len(summary.warnings)) == (edge_count, 1)
    assert graph_of(tmp_path, "1 2\n# 3\n", comments=False)[1].counts["edges"] == 2


@pytest.mark.parametrize("seed", range(30))
def test_quotes_in_unquoted_tsv_never_join_or_shift_rows(seed, read, clean_table):
    chance = random.Random(seed)
    texts = ['"Great', 'size 5"', '"', "fine", '"so" so', '""', 'a "b" c', '"x', "", '"ok"']
    columns = frame().cast(pl.String).to_dict(as_series=False)
    names = list(columns)
    for name in ("title", "body"):
        names.insert(chance.randrange(len(names) + 1), name)
        columns[name] = chance.choices(texts, k=6)
    rows = [names, *zip(*(columns[name] for name in names), strict=True)]
    assert read("".join("\t".join(row) + "\n" for row in rows))[0].equals(clean_table)


def test_quoted_tsv_keeps_its_line_breaks_and_tabs(read):
    table, summary = read('user\tnote\titem\n"u"\t"a\nb"\tp\n"v"\t"c\td"\tp\n')
    assert sorted(table.select("reviewer_id", "note").rows()) == [("u", "a\nb"), ("v", "c\td")]
    assert not any("quoted cell" in warning for warning in summary.warnings)


def test_a_quoted_cell_that_holds_whole_rows_of_csv_is_questioned(read):
    text = 'user,note,item\nu,"Great,p\nv,bad,p\nw,size 5",q\n'
    assert mentions(read(text)[1].warnings[0], "line 2", "quoted", "spans lines")
    assert read(text.replace('"Great', "Great"))[0].height == 3


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y%m%d%H%M",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M%S%3f",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%dT%H%M+0000",
        "%Y%m%d %H%M",
        "%Y%m%d_%H%M%S",
        "%Y%m%d%H%M.0",
    ],
)
def test_compact_times_are_no_unix_times(spelling, read, clean_table):
    table, summary = read(frame().with_columns(pl.col("date").dt.strftime(spelling)).write_csv())
    assert table.equals(clean_table) and not summary.warnings


def times_of(read, *cells, **options):
    rows = "".join(f"r{number},u,p,{cell}\n" for number, cell in enumerate(cells))
    table, summary = read("id,user,item,date\n" + rows, **options)
    return table["time"].to_list(), summary.warnings


def test_ten_digits_are_hours_only_if_all_can_be(read):
    assert times_of(read, 2021031423)[0] == [datetime(2021, 3, 14, 23)]
    assert times_of(read, 1615764600, 1615764601, 2021031423)[0][2].year == 2034


@pytest.mark.parametrize("digits", [210314233000, 140320212330, 3103142330])
def test_numbers_that_give_only_implausible_times_stop_the_build(digits, read):
    with pytest.raises(InputError, match=r"would be a time in (197|206)\d"):
        times_of(read, digits)


@pytest.mark.parametrize("odd", ["1970-01-01", "9999-12-31", "1900-01-01 00:00:00", "200000000"])
def test_a_time_far_outside_the_plausible_range_is_questioned(odd, read):
    _, (warning,) = times_of(read, "2021-03-14", odd, "1615764600", "1615764601")
    assert "line 3, column 'date'" in warning and "ahead: 1." in warning
    assert times_of(read, "2021-03-14", "")[1] == []


def test_na_is_a_value_among_words_and_missing_among_numbers(read):
    table, _ = read(
        "id,user,item,rating,region,coupon,age,verified,joined,city\n"
        "a,u,p,NA,NA,None,NA,NA,NA,\\N\nb,v,p,4,EU,TEN,30,true,2020-01-02,Oslo\nc,w,p,4,,,,,,null\n"
    )
    assert table["region"].to_list() == ["NA", "EU", None]
    assert table["coupon"].to_list() == ["None", "TEN", None]
    for name in ("rating", "age", "verified", "joined", "city"):
        assert table[name][0] is None


def test_na_is_a_class_if_the_classes_list_it(tmp_path):
    nodes = {"node_id": ["1", "2", "3"], "observed": ["NA", "EU", "AS"]}
    _, summary = graph_of(tmp_path, "1 2\n2 3\n", nodes=nodes)
    assert summary.counts["classes"] == 2 and any("--classes" in note for note in summary.notes)
    _, summary = graph_of(tmp_path, "1 2\n2 3\n", nodes=nodes, classes=["NA", "EU", "AS"])
    assert summary.counts["observed nodes"] == 3
