"""A program written against a release keeps working. `buf breaking` does the same for the proto."""

from pathlib import Path

from tests.compatibility.public_names import public_facts


def test_every_released_name_argument_default_and_flag_is_still_there(tmp_path):
    released = set(Path(__file__).with_name("released.txt").read_text().splitlines())
    assert len(released) > 300
    assert released - public_facts(tmp_path) == set()
