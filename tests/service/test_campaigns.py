"""Campaigns on a frozen store, their gauges, and their drawing. All of them are planted."""

from types import SimpleNamespace

import grpc
import pytest

import graphexp
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.snapshot.review_lists import ListedReview
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1.audit_pb2_grpc import AuditServiceStub
from graphexp_service.campaign_gauges import CampaignGauges
from graphexp_service.http_adapter.console.campaign_drawing import drawing_of
from tests.outputs.views import flat
from tests.support import commands
from tests.support.crawling import Page
from tests.support.messages import mentions
from tests.support.platforms import batch, built
from tests.support.servers import running
from tests.support.web import Web

NOW, HOUR = 2e9, 3600


def test_a_frozen_store_lists_past_4_mib_and_keeps_a_dismissal_through_a_rebuild(tmp_path):
    store, small = tmp_path / "store", batch("small", 15)
    large = [batch(f"{'x' * 990}{n}-", 500, (f"p{50 + n}",), day=200 * n) for n in (1, 2, 3)]
    built(store, small, *large, store=True)
    with (
        running(store, tmp_path, worker_count=1, http_port=0) as stack,
        graphexp.Client(stack.address) as client,
        grpc.insecure_channel(stack.address) as channel,
    ):
        part = AuditServiceStub(channel).ListCampaigns(pb.ListCampaignsRequest())
        assert (len(part.campaigns), part.total) == (2, 4)
        campaigns = client.list_campaigns()
        assert len(campaigns) == 4 and campaigns == graphexp.find_campaigns(store)
        assert client.list_campaigns(top=3) == campaigns[:3]

        web, campaign = Web(stack.console_url), campaigns[-1]
        page = Page("/campaign", web.get(f"/campaign?id={campaign.id}").text)
        (offer,) = (
            each
            for each in page.offers
            if each.method == "POST" and ("verdict", "dismiss") in each.fields
        )
        assert "Confirm as spam" not in page.text
        packed = [value for name, value in offer.fields if name == "packed"]
        assert web.post("/campaign/dismiss", id=campaign.id, packed=packed).status == 303
        assert client.get_campaign(campaign.id).state == "dismissed"

    built(store, batch("other", 3, ("p1",)), small, store=True)
    commands.graphexp("snapshots", "clean", store, "--keep", 1)
    listing = "campaigns", "--snapshot", store
    assert "no open or confirmed campaign" in commands.graphexp(*listing).stdout
    dismissed = flat(commands.graphexp(*listing, "--state", "dismissed").stdout)
    assert mentions(dismissed, campaign.id, "15 reviews", "15 dismissed")


def test_the_command_says_what_it_could_not_look_for(reviews):
    listing = "campaigns", "--snapshot", reviews.path
    assert mentions(flat(commands.graphexp(*listing).stdout), "There is no", "ratings")
    as_json = commands.graphexp(*listing, "--json")
    assert as_json.stdout == "" and "ratings" in as_json.stderr
    assert "'c1'" in commands.graphexp(*listing, "c1", code=1).stderr
    assert "top is 0" in commands.graphexp(*listing, "--top", 0, code=2).stderr


def test_a_campaign_is_new_for_a_day_after_it_appears_grows_or_was_written():
    gauges = CampaignGauges(SimpleNamespace(live=True))

    def campaign(score, reviews, end=0):
        ids = [f"{score}-{number}" for number in range(reviews)]
        fields = {"id": str(score), "kind": "burst", "score": score, "end": end}
        return pb.Campaign(review_ids=ids, open_review_ids=ids, **fields)

    def highest_new(hours, *campaigns, dismissed=()):
        found = pb.ListCampaignsResponse(campaigns=campaigns)
        gauges.count(found, set(map(id_digest, dismissed)), NOW + hours * HOUR)
        return list(gauges.collect())[-1].samples[0].value

    assert [sample.value for family in gauges.collect() for sample in family.samples] == [0] * 8
    backlog, recent = campaign(40, 3), campaign(7, 1, end=NOW - 2 * HOUR)
    assert highest_new(0, backlog, recent) == 7
    assert highest_new(23, backlog, recent) == 0
    assert highest_new(24, backlog, campaign(9, 1)) == 9
    assert highest_new(25, backlog, campaign(9, 1), dismissed=["9-0"]) == 0
    assert highest_new(26, campaign(40, 4)) == highest_new(49, campaign(40, 4)) == 40
    assert highest_new(51, campaign(40, 4)) == 0


@pytest.mark.parametrize(
    ("accounts", "products", "devices"), [(3, 1, 0), (16, 3, 2), (17, 40, 5), (3000, 200, 90)]
)
def test_a_drawing_of_any_size_has_few_rows_and_counts_every_review(accounts, products, devices):
    reviews = [
        ListedReview(f"r{n}-{k}", f"u{n}", f"p{(n + k) % products}", 2, 0, False, "", links=links)
        for n in range(accounts)
        for links in [{"ip": f"own{n}"} | ({"device": f"d{n % devices}"} if devices else {})]
        for k in range(2)
    ]
    drawing = drawing_of(reviews)
    rows = [account.node for account in drawing.accounts]
    assert len(rows) <= 16 and len(drawing.products) == min(products, 8)
    assert len(drawing.links) == min(devices, 8)
    assert all(row.id for row in rows) == (accounts <= 16)
    for column in (rows, drawing.products):
        assert sum(node.reviews for node in column) == len(reviews)
    assert all(len(account.to_links) >= bool(devices) for account in drawing.accounts)
