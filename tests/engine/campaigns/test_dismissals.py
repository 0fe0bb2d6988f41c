"""Dismissals, and the states that follow from them."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from graphexp.engine.campaigns.dismissals import Dismissals
from graphexp.engine.campaigns.states import select
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.snapshot.write import check_destination
from graphexp.errors import InputError, NotFoundError
from graphexp.v1 import audit_pb2 as pb


def digests(*ids):
    return set(map(id_digest, ids))


def as_store(root):
    (root / "store.json").write_bytes(b"{}")
    return root


def campaign(campaign_id, reviews, *, spam="", genuine="", **fields):
    """Each letter is a review's id."""
    return pb.Campaign(
        id=campaign_id,
        review_ids=list(reviews + spam + genuine),
        open_review_ids=list(reviews),
        spam_reviews=len(spam),
        genuine_reviews=len(genuine),
        **fields,
    )


def selected(campaigns, dismissed="", **request):
    found = pb.ListCampaignsResponse(campaigns=campaigns, position=7, note="A note.")
    before = found.SerializeToString()
    response = select(found, pb.ListCampaignsRequest(**request), digests(*dismissed))
    assert found.SerializeToString() == before
    assert (response.position, response.note) == (7, "A note.")
    return response


@pytest.mark.parametrize("is_bucket", [False, True])
def test_a_dismissal_is_kept_without_ids_and_undone_on_record(is_bucket, request, tmp_path):
    root = as_store(request.getfixturevalue("bucket") if is_bucket else tmp_path)
    one, other = Dismissals(root), Dismissals(root)
    assert one.reviews() == set()
    one.dismiss(["review-1", "review-2"], by="day-shift", reason="an opening")
    other.dismiss(["review-1", "review-2"], by="day-shift", reason="sent twice")
    other.dismiss(["review-2", "review-3"], by="night-shift", reason="")
    assert one.reviews() == digests("review-1", "review-2", "review-3")
    assert b"review-" not in (root / "campaigns/dismissals.json").read_bytes()

    first, second = one.history()
    assert (first.by, first.reason, second.reviews) == (
        "day-shift",
        "an opening",
        digests("review-3"),
    )
    other.undo(first.id, by="night-shift")
    other.undo(first.id, by="someone late")
    undone = one.history()[0]
    assert (undone.undone_by, undone.reviews) == ("night-shift", first.reviews)
    assert undone.undone_at >= first.time and one.reviews() == digests("review-3")
    with pytest.raises(NotFoundError, match="'abc'"):
        one.undo("abc", by="")


def test_dismissals_made_at_once_are_all_kept(tmp_path):
    ids = [f"r{number}" for number in range(12)]
    as_store(tmp_path)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda each: Dismissals(tmp_path).dismiss([each], by="", reason=""), ids))
    assert Dismissals(tmp_path).reviews() == digests(*ids)


def test_a_single_snapshot_takes_no_dismissal_and_a_long_reason_is_refused(tmp_path):
    with pytest.raises(InputError, match="--store"):
        Dismissals(tmp_path).dismiss(["r1"], by="", reason="")
    assert not list(tmp_path.iterdir()) and Dismissals(tmp_path).reviews() == set()
    with pytest.raises(InputError, match="2,048"):
        Dismissals(as_store(tmp_path)).dismiss(["r1"], by="", reason="é" * 1025)


def test_a_store_that_lost_its_index_can_be_built_again_around_its_dismissals(tmp_path):
    Dismissals(as_store(tmp_path)).dismiss(["r1"], by="", reason="")
    (tmp_path / "store.json").unlink()
    assert check_destination(tmp_path, store=True) == tmp_path


@pytest.mark.parametrize(
    ("given", "dismissed", "state", "still_open", "count"),
    [
        (campaign("c", "abc"), "", "open", "abc", 0),
        (campaign("c", "abc"), "ab", "open", "c", 2),
        (campaign("c", "abc"), "abc", "dismissed", "", 3),
        (campaign("merged", "abcd", other_ids=["c"]), "abcd", "dismissed", "", 4),
        (campaign("c", "ab", spam="c"), "abc", "confirmed", "", 2),
        (campaign("c", "d", spam="abc"), "", "open", "d", 0),
        (campaign("c", "", genuine="abc"), "", "dismissed", "", 0),
    ],
)
def test_a_campaign_is_open_while_a_review_is_neither_decided_nor_dismissed(
    given, dismissed, state, still_open, count
):
    (got,) = selected([given], dismissed, campaign_id="c").campaigns
    assert (got.state, got.open_review_ids) == (state, list(still_open))
    assert (got.dismissed_reviews, got.review_ids) == (count, given.review_ids)


def test_a_request_picks_by_state_and_then_cuts():
    campaigns = [
        campaign("1", "ab"),
        campaign("2", "", spam="c", other_ids=["3"]),
        campaign("gone", "", removed_reviews=9),
        campaign("3", "d"),
        campaign("4", "e"),
    ]

    def ids(**request):
        response = selected(campaigns, "ab", **request)
        return "".join(each.id for each in response.campaigns), response.total

    assert ids() == ("234", 3)
    assert ids(state="all", top=2, skip=1) == ("23", 4)
    assert ids(state="open", top=1) == ("3", 2)
    assert ids(state="confirmed") == ("2", 1) and ids(state="dismissed") == ("1", 1)
    assert ids(campaign_id="3") == ("3", 1)
    with pytest.raises(NotFoundError, match="'5'"):
        ids(campaign_id="5")
    with pytest.raises(InputError, match=r"'closed'.*open"):
        ids(state="closed")
    with pytest.raises(InputError, match="top is 0"):
        ids(top=0)
