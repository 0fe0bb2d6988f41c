"""A build's table of decisions."""

from datetime import UTC, datetime

import numpy as np
import pytest

from graphexp import build_reviews, summary_of
from graphexp.common.authors import with_sender
from graphexp.engine.decisions.standings import standings_of
from graphexp.engine.graph.shape import SPAM
from graphexp.errors import InputError
from tests.support.exports import frame, write
from tests.support.messages import any_mentions

REVIEWS = frame().drop("label").with_columns(phone="user_id")


@pytest.fixture
def build(tmp_path):
    def build(decisions, table=REVIEWS, **options):
        number = len(list(tmp_path.iterdir()))
        file = write(tmp_path / f"{number}.csv", decisions)
        return build_reviews(table, decisions=file, out=tmp_path / str(number), **options)

    return build


def prior(snapshot, node_id, kind=None):
    return snapshot.priors[snapshot.find(node_id, kind), SPAM]


def test_each_field_is_read(build):
    snapshot = build(
        "Review ID;Spam;Decided at;Reason;Moderator;Expires\n"
        'r2;yes;14.03.2023;"bought; twice";Ada;31.12.2999\n'
    )
    decision = standings_of(snapshot).decision_on("review", "r2")
    assert (decision.spam, decision.reason, decision.by) == (True, "bought; twice", "Ada")
    assert decision.time == datetime(2023, 3, 14, tzinfo=UTC).timestamp()
    assert decision.expires == datetime(2999, 12, 31, tzinfo=UTC).timestamp()
    assert snapshot.labels[snapshot.find("r2")] == SPAM and not summary_of(snapshot).warnings


@pytest.mark.parametrize("expiry", ["72686", "4070908800", "2099-01-01"])
def test_an_expiry_may_lie_far_ahead_in_any_spelling(build, expiry):
    snapshot = build(f"review_id,spam,expires\nr0,1,{expiry}\n")
    assert standings_of(snapshot).next_expiry == datetime(2099, 1, 1, tzinfo=UTC).timestamp()


def test_the_column_of_the_reviews_time_is_not_that_of_the_decisions(build):
    rows = "review_id,spam,date,decided_at\nr0,1,2023-02-07,2024-01-01\n"
    decision = standings_of(build(rows, columns={"time": "date"})).decision_on("review", "r0")
    assert decision.time == datetime(2024, 1, 1, tzinfo=UTC).timestamp()


def test_a_row_that_names_a_review_is_not_about_its_account(build):
    snapshot = build("review_id,user_id,spam\nr0,ann,1\n,bob,0\n")
    assert prior(snapshot, "r0") == 1 and prior(snapshot, "bob", "reviewer") == 0
    assert 0 < prior(snapshot, "ann", "reviewer") < 1


def test_a_link_is_decided_by_its_value_under_a_key(build):
    rows = "target_id,kind,spam\ndi,Device,spam\ncy,account,spam\nr1,,genuine\n"
    snapshot = build(rows, links={"device": "phone"}, link_key="k")
    device = snapshot.table("reviews")["device_id"][4]
    assert prior(snapshot, device, "device") == prior(snapshot, "cy", "reviewer") == 1
    assert prior(snapshot, "r1") == 0 and "di" not in snapshot.table("decisions")["target_id"]


def test_rows_on_one_target_are_a_history_in_the_order_of_their_times(build):
    snapshot = build(
        "reviewer_id,spam,time\nann,withdrawn,2024-03-01\nann,spam,2024-02-01\n"
        "bob,spam,2024-03-01\nbob,genuine,2024-02-01\ncy,spam,2024-03-01\ncy,withdrawn,\n"
    )
    assert snapshot.info().decisions == 1 and prior(snapshot, "bob", "reviewer") == 1


def test_decisions_alone_add_to_a_base_and_can_be_withdrawn_there(build, tmp_path):
    plain, ban = (
        build_reviews(REVIEWS, out=tmp_path / "plain"),
        "user,spam,time\nann,1,2025-01-01\n",
    )
    banned = build(ban, None, base=plain)
    assert banned.beliefs() == pytest.approx(build(ban).beliefs(), abs=1e-7)
    lifted = build("user,spam\nann,withdrawn\n", None, base=banned)
    assert np.array_equal(lifted.priors, plain.priors) and prior(banned, "ann", "reviewer") == 1


@pytest.mark.parametrize(("author", "time"), [("maria", ""), ("", ""), ("maria", "2024-01-01")])
def test_a_table_repeats_what_a_named_caller_has_sent(build, author, time):
    by = with_sender(author, "backoffice")
    base = build(f"review_id,spam,by,time\nr0,1,{by},2024-01-01\nr0,withdrawn,bo,2024-01-01\n")
    again = build(f"review_id,spam,by,time\nr0,1,{author},{time}\n", None, base=base)
    assert again.table("decisions")["by"].to_list() == [by, "bo"]


def test_the_labels_own_words_do_not_turn_decisions_round(build):
    snapshot = build("review_id,spam\nr0,1\nr1,0\n", spam_label="-1")
    assert (prior(snapshot, "r0"), prior(snapshot, "r1")) == (1, 0)


def test_with_unlabelled_genuine_the_decided_spam_stays_spam(build):
    snapshot = build("review_id,spam\nr0,1\n", unlabelled_genuine=True)
    assert snapshot.labels[:6].tolist() == [1, 0, 0, 0, 0, 0]


def test_an_accounts_id_is_no_review(build, tmp_path):
    with pytest.raises(InputError, match=r"'ann' .* an account"):
        build("review_id,spam\nr0,1\nann,1\n")
    with pytest.raises(InputError, match=r"'ann' .* an account"):
        labels = {"review_id": ["r0", "ann"], "label": [1, 1]}
        build_reviews(REVIEWS, labels=labels, out=tmp_path / "out")
    numbered = {"id": [1, 2], "user": [2, 3], "item": [1, 1], "prior": [0.2, 0.2]}
    assert summary_of(build("review_id,spam\n1,1\n3,1\n", numbered)).rules["waiting_decisions"] == 1


def test_decisions_of_which_none_has_a_target_get_a_warning(build):
    assert any_mentions(summary_of(build("review_id,spam\nR0,1\n")).warnings, "No decision")
