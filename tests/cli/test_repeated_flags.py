import json

import pytest

from tests.support.commands import graphexp
from tests.support.exports import FIRST, SECOND, write


def run(line, code=0):
    return graphexp(*line.split(), code=code)


@pytest.fixture(autouse=True)
def exports(tmp_path, monkeypatch):
    files = {"a": FIRST, "b": SECOND, "one": "r0\n", "two": "r5\n"}
    monkeypatch.chdir(write(tmp_path, files))


def test_tables_and_lists_of_ids_add_up_and_the_last_of_any_other_flag_wins():
    built = run("build --reviews a --reviews b --out x --out y --json")
    assert json.loads(built.stdout)["summary"]["counts"]["reviews"] == 6
    lines = run("explain --snapshot y --ids-from one --ids-from two --json").stdout.splitlines()
    assert [json.loads(line)["target_id"] for line in lines] == ["r0", "r5"]


def test_a_role_that_is_given_two_columns_is_refused():
    refused = run("build --reviews a --out x --column time=x --column Date=date", code=2)
    assert "--column" in refused.stderr and "'time'" in refused.stderr
    run("build --reviews a --out x --column time=date --column Date=date")


def test_a_second_topic_is_refused():
    assert "--topic" in run("ingest --kafka 127.0.0.1:1 --topic a --topic b", code=2).stderr


def test_a_glob_that_the_shell_has_expanded_is_refused_and_a_quoted_one_is_read():
    assert "extra argument" in run("build --reviews a b --out x", code=2).stderr
    assert "6 reviews" in run("build --reviews ? --out y").stdout
