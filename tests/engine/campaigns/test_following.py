"""Campaigns as events come: on a live graph, in its compaction, and in explanations."""

import random
from pathlib import Path

import polars as pl
import pytest

import graphexp
from graphexp import Decision, Removal, find_campaigns
from graphexp.common.options import SearchOptions
from graphexp.engine.campaigns import stored
from graphexp.engine.campaigns.dismissals import Dismissals
from graphexp.engine.campaigns.names import Names
from graphexp.engine.campaigns.records import Records
from graphexp.engine.explainers import LiveExplainer
from graphexp.engine.live.graph import LiveGraph
from graphexp.in_process.campaigns import list_campaigns
from graphexp.inputs.building.folding import compact
from graphexp.storage.locations import LOCK_FILE
from graphexp.v1 import audit_pb2 as pb
from tests.support.decisions import reinstated
from tests.support.live import archive_events, logged
from tests.support.platforms import batch, built, events_of, platform


def after(graph, events, names=None):
    graph.apply(logged(events))
    return graph.campaigns.search(names)[0].campaigns


def essence(campaigns):
    return sorted((each.id, list(each.review_ids), each.removed_reviews) for each in campaigns)


@pytest.mark.parametrize("seed", range(3))
def test_events_in_any_order_and_batches_give_the_campaigns_of_a_build(seed, tmp_path):
    rng, links = random.Random(seed), {"device": "device"}
    planted = [batch("b", 14), batch("l", 12, ["p50", "p60", "new"], days=40, ratings=[4])]
    ring = batch("d", 12, ["p3"], day=0, days=600, ratings=[3]).with_columns(device=pl.lit("ring"))
    table = pl.concat([platform(), *planted], how="diagonal").with_columns(device="reviewer_id")
    table = pl.concat([table, ring]).sample(fraction=1, shuffle=True, seed=seed)
    graph = LiveGraph(built(tmp_path / "half", base=table[:2500], links=links))
    events = events_of(table[2500:], links)
    while events:
        size = rng.choice([1, 30, 700])
        live, events = after(graph, events[:size]), events[size:]
    rebuilt = find_campaigns(built(tmp_path / "whole", base=table, links=links))
    assert essence(live) == essence(rebuilt) and len(live) == 3
    assert [each.score for each in live] == pytest.approx([each.score for each in rebuilt], abs=1)


def test_new_reviews_that_lack_a_link_do_not_share_one(tmp_path):
    own_devices = platform().with_columns(device="reviewer_id")
    graph = LiveGraph(built(tmp_path / "graph", base=own_devices, links={"device": "device"}))
    found = after(graph, events_of(pl.concat([batch("a", 15), batch("b", 15, ["p60"])])))
    assert [(each.kind, len(each.review_ids), len(each.links)) for each in found] == [
        ("burst", 15, 0)
    ] * 2


def test_a_campaign_keeps_its_id_from_its_telling_review_on(tmp_path):
    graph = LiveGraph(built(tmp_path / "before"))
    growth = [batch("b", 12), batch("b", 20, ["p30", "p40", "p90"], day=503, days=20, first=12)]
    steps = [after(graph, [event]) for event in events_of(pl.concat(growth))]
    ids = [each.id for step in steps for each in step if "b0-p30" in each.review_ids]
    (rebuilt,) = find_campaigns(built(tmp_path / "after", *growth))
    assert len(ids) > 60 and set(ids) == {rebuilt.id} and len(rebuilt.product_ids) == 3


def test_the_store_keeps_an_id_through_late_reviews_a_merge_and_a_compaction(tmp_path):
    graph = LiveGraph(built(tmp_path, store=True))

    def send(table):
        archive_events(tmp_path, events_of(table))
        return after(graph, events_of(table), Names(tmp_path, may_write=True))

    (first,) = send(batch("a", 12))
    (second,) = [each for each in send(batch("b", 12, ["p40"], day=400)) if each.id != first.id]
    assert first.id in [each.id for each in send(batch("early", 12, day=497))]
    send(batch("a", 12, ["p40"], day=401))
    assert [each.id for each in find_campaigns(tmp_path)] == [first.id]
    compact(tmp_path, graph.position)
    (merged,) = list_campaigns(tmp_path, pb.ListCampaignsRequest(campaign_id=second.id)).campaigns
    assert merged.id == first.id
    assert b"a0" not in (tmp_path / "campaigns" / "names.json").read_bytes().split(b'"')


def renamed_by_late_reviews(store, names):
    """A graph, and its campaign as it was before reviews came that its signal is now named by."""
    graph = LiveGraph(built(store, store=True))
    (first,) = after(graph, events_of(batch("a", 12)), names)
    (unnamed,) = after(graph, events_of(batch("early", 12, day=490)))
    assert unnamed.id != first.id
    return graph, first


def test_an_id_outlasts_the_removal_of_all_the_reviews_that_it_was_given_for(tmp_path):
    names = Names(tmp_path, may_write=True)
    graph, first = renamed_by_late_reviews(tmp_path, names)
    (rest,) = after(graph, [Removal(review_id=each) for each in first.review_ids], names)
    assert rest.id == first.id


def test_a_worker_that_cannot_write_ids_reads_them_and_keeps_its_own(tmp_path):
    graph, first = renamed_by_late_reviews(tmp_path, Names(tmp_path, may_write=True))
    lock = tmp_path / "campaigns" / LOCK_FILE
    lock.unlink()
    lock.mkdir()  # Now no write succeeds, even as root.
    names = Names(tmp_path, may_write=True)
    ids = {each.id for each in after(graph, events_of(batch("b", 12, ["p40"])), names)}
    assert first.id in ids
    late = pl.concat([batch("late", 12, ["p40"], day=490), batch("c", 12, ["p50"])])
    assert ids < {each.id for each in after(graph, events_of(late), names)}


def test_a_campaign_stays_one_when_its_accounts_have_only_removed_reviews(tmp_path):
    bursts = batch("b", 14), batch("b", 14, ["p40"], day=200, ratings=[1])
    (whole,) = find_campaigns(built(tmp_path, *bursts, store=True))
    gone = [Removal(review_id=each) for each in whole.review_ids if not each.startswith("b0-")]
    (rest,) = find_campaigns(compact(tmp_path, archive_events(tmp_path, gone)))
    assert (rest.id, rest.review_ids) == (whole.id, ["b0-p40", "b0-p30"])


def test_a_link_that_only_removed_reviews_had_is_not_listed(tmp_path):
    burst = batch("b", 14).with_columns(device=pl.Series(["ring"] * 12 + [None] * 2))
    base = platform().with_columns(device="reviewer_id")
    graph = LiveGraph(built(tmp_path, burst, base=base, links={"device": "device"}))
    assert [link.id for link in after(graph, [])[0].links] == ["ring"]
    (rest,) = after(graph, [Removal(review_id=each) for each in burst["review_id"][:12]])
    assert rest.review_ids and not rest.links


def test_an_explain_leaves_it_to_the_next_search_to_record_an_id(tmp_path):
    graph, records = LiveGraph(built(tmp_path, store=True)), Records(tmp_path, may_write=True)
    graph.campaigns.begin_following(records.names)
    graph.apply(logged(events_of(batch("b", 14))))
    (answer,) = LiveExplainer(graph, records=records).explain_each(["b13-p30"], SearchOptions())
    assert answer.campaign.id and not (tmp_path / "campaigns").exists()
    after(graph, [], records.names)
    assert answer.campaign.id in (tmp_path / "campaigns" / "names.json").read_text()


def test_removed_reviews_still_tell_and_are_never_listed(tmp_path):
    burst = batch("b", 14)
    (whole,) = find_campaigns(built(tmp_path, burst, store=True))
    position = archive_events(tmp_path, [Removal(review_id=each) for each in whole.review_ids[:12]])
    (live,) = find_campaigns(tmp_path)
    folded = compact(tmp_path, position)
    for campaign in (live, *find_campaigns(folded)):
        assert (campaign.id, campaign.score) == (whole.id, whole.score)
        assert (campaign.review_ids, campaign.removed_reviews) == (whole.review_ids[12:], 12)
    assert b'"b0' not in (folded.path / "signals.json").read_bytes()
    assert len(stored.in_campaigns(folded)[0]) == 14

    graph, reviews = LiveGraph(folded), [each.review for each in logged(events_of(burst))]
    for review, removed in ((reviews[0], 11), (reviews[0], 11), (reviews[13], 11)):
        events = [Removal(review_id=review.review_id), reinstated(review)]
        (campaign,) = after(graph, events)
        assert (len(campaign.review_ids), campaign.removed_reviews) == (3, removed)
        assert campaign.reason == whole.reason


def test_decisions_on_reviews_and_accounts_settle_a_campaign(tmp_path):
    built(tmp_path, batch("b", 14), store=True)
    accounts = [Decision(target_id=f"b{each}", kind="reviewer", spam=True) for each in range(13)]
    archive_events(tmp_path, [*accounts, Decision(target_id="b0-p30", spam=False)])
    (campaign,) = find_campaigns(tmp_path, state="open")
    assert (campaign.spam_reviews, campaign.genuine_reviews) == (12, 1)
    assert campaign.open_review_ids == ["b13-p30"]
    archive_events(tmp_path, [Decision(target_id="b13-p30", spam=True)])
    assert [each.state for each in find_campaigns(tmp_path)] == ["confirmed"]


@pytest.mark.parametrize("kind", ["review", "reviewer"])
def test_a_confirmed_campaign_stays_so_when_its_spam_is_taken_down(kind, tmp_path):
    (found,) = find_campaigns(built(tmp_path, batch("b", 14), store=True))
    spam, honest = found.review_ids[:12], found.review_ids[12:]
    targets = spam if kind == "review" else found.reviewer_ids[:12]
    archive_events(tmp_path, [Decision(target_id=each, kind=kind, spam=True) for each in targets])
    position = archive_events(tmp_path, [Removal(review_id=each) for each in spam])
    Dismissals(tmp_path).dismiss(honest, by="", reason="")
    live = find_campaigns(tmp_path)
    compact(tmp_path, position)
    for (campaign,) in (live, find_campaigns(tmp_path)):
        assert (campaign.state, campaign.removed_spam_reviews) == ("confirmed", 12)


def test_an_explanation_names_the_campaign_unless_its_review_is_dismissed(tmp_path):
    (campaign,) = find_campaigns(built(tmp_path, batch("b", 14), store=True))
    Dismissals(tmp_path).dismiss(["b1-p30"], by="", reason="")
    member, dismissed, other = graphexp.explain(tmp_path, ["b0-p30", "b1-p30", "r0"])
    assert (member.campaign.id, member.campaign.reason) == (campaign.id, campaign.reason)
    assert member.campaign.reviews == 14
    assert not (dismissed.HasField("campaign") or other.HasField("campaign"))


def test_an_explain_does_not_wait_for_the_next_search_to_name_a_campaign(tmp_path, monkeypatch):
    graph = LiveGraph(built(tmp_path))
    graph.campaigns.begin_following(None)
    # The whole snapshot has been read by now, which would take an explain too long.
    monkeypatch.delattr("graphexp.engine.live.campaigns.source_of")
    for some in (batch("b", 14), batch("b", 1, day=502.9, first=14)):
        graph.apply(logged(events_of(some)))
        (answer,) = LiveExplainer(graph).explain_each(some["review_id"][-1:], SearchOptions())
        assert answer.campaign.reviews == graph.position


def test_a_snapshot_without_stored_signals_is_searched(tmp_path):
    snapshot = built(tmp_path, batch("b", 14))
    signals = stored.signals_of(snapshot)
    del snapshot.manifest["files"]["signals.json"]
    assert stored.signals_of(snapshot) == signals != []


def test_a_graph_without_reviews_has_none_and_says_so():
    graph = Path(__file__).parents[2] / "formats" / "optional-v1" / "graph"
    response = list_campaigns(graph, pb.ListCampaignsRequest())
    assert not response.campaigns and "made of reviews" in response.note


def test_an_audits_worst_cases_do_not_depend_on_dismissals(tmp_path):
    built(tmp_path, batch("b", 14), store=True)
    cases = graphexp.run_audit(tmp_path, ids=["b0-p30"], threshold=0.0).worst_cases
    assert cases and not any(each.explanation.HasField("campaign") for each in cases)


def test_the_note_says_what_cannot_be_found(tmp_path):
    snapshot = built(tmp_path, base=platform().drop("time"))
    response = list_campaigns(snapshot, pb.ListCampaignsRequest())
    assert not response.campaigns and "no times" in response.note
