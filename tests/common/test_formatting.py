import math

import pytest

from graphexp.common import formatting


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.5, "0.500"),
        (0.0134067, "0.0134"),
        (6.583e-8, "6.58e-8"),
        (0.99974, "0.99974"),
        (1.0, ">0.99999"),
        (0.0, "<1e-300"),
    ],
)
def test_a_probability_is_never_rounded_to_certainty(value, text):
    assert formatting.format_probability(value) == text


def test_a_belief_that_underflows_is_written_from_its_logarithm():
    assert formatting.format_log_probability(math.log(2.5) - 1891 * math.log(10)) == "2.50e-1891"
    assert formatting.format_log_probability(math.log(9.999) - 400 * math.log(10)) == "1.00e-399"
    assert formatting.format_log_probability(-1e30) == "0"


def test_log_odds_of_hubs_and_of_certain_priors_stay_short():
    values = (-4354.2, 2.197, -0.001, 1e30, -1e30)
    expected = ["-4,354", "+2.20", "0.00", "+∞", "-∞"]
    assert [formatting.format_log_odds(value) for value in values] == expected


def test_only_none_and_all_read_as_0_and_100_percent():
    shares = (0, 1e-5, 0.6627, 0.99999, 1, None)
    expected = ["0%", "<0.1%", "66.3%", ">99.9%", "100%", "n/a"]
    assert [formatting.format_percent(share) for share in shares] == expected


def test_invisible_characters_are_spelled_out_and_letters_are_not():
    assert (
        formatting.printable("é東\n\x1b\x9b\u202e\u2066\u200b")
        == r"é東\n\x1b\x9b\u202e\u2066\u200b"
    )


def test_a_long_id_keeps_both_of_its_ends():
    assert formatting.shorten("f" * 64) == "f" * 64
    text = formatting.shorten("start" + "-" * 1000 + "end")
    assert text.startswith("start") and text.endswith("end") and len(text) < 64
