import gzip
import subprocess
import sys

import polars as pl
import pytest

from graphexp.errors import InputError
from graphexp.inputs.tables import read_ids

IDS = ["007", "José", "-x 1"]


@pytest.mark.parametrize(
    "content",
    [
        "007\nJosé\n-x 1".encode(),
        " 007 \r\n\r\nJosé\r\n-x 1\r\n".encode("utf-16"),
        "Review ID\n007\nJosé\n-x 1\n".encode("cp1252"),
        'Flagged today\n\n"id"\n"007"\n"José"\n"-x 1"\n'.encode("utf-8-sig"),
        "city;review_id\nRome;007\nOslo;José\nBern;-x 1\n".encode(),
        "007,\nJosé,\n-x 1\n".encode(),
        "007, José, -x 1\n".encode(),
        '["007", "José", "-x 1"]'.encode(),
        '{"target_id":"007"}\n{"target_id":"José"}\n{"target_id":"-x 1"}\n'.encode(),
        gzip.compress("007\nJosé\n-x 1\n".encode(), mtime=0),
    ],
)
def test_a_saved_list_gives_its_ids_in_order(content, tmp_path):
    (tmp_path / "ids").write_bytes(content)
    assert read_ids(tmp_path / "ids") == IDS


@pytest.mark.parametrize("write", [pl.DataFrame.write_parquet, pl.DataFrame.write_excel])
def test_a_binary_table_gives_its_id_column(write, tmp_path):
    write(pl.DataFrame({"belief": [1, 2, 3], "review_id": IDS}), tmp_path / "ids.xlsx")
    assert read_ids(tmp_path / "ids.xlsx") == IDS


def test_an_id_that_is_also_a_heading_loses_no_id_above_it(tmp_path):
    (tmp_path / "ids").write_text("a\nb\nnode\nc\n")
    assert read_ids(tmp_path / "ids") == ["a", "b", "node", "c"]


def test_a_list_without_ids_is_refused(tmp_path):
    (tmp_path / "ids").write_text("review_id\n\n")
    with pytest.raises(InputError, match="holds no ids"):
        read_ids(tmp_path / "ids")


def test_standard_input_is_read_without_polars():
    code = (
        "import sys, graphexp.inputs.tables as t; print(t.read_ids('-'), 'polars' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], input=b"a\nb\n", capture_output=True)
    assert done.stdout == b"['a', 'b'] False\n"
