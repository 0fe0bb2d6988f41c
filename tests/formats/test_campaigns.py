"""The signals and the ids of campaigns that any release stored must hold in every later one."""

from pathlib import Path

from graphexp.engine.campaigns.found import Found
from graphexp.engine.campaigns.names import Names
from graphexp.engine.signals.signal import signals_from_json

STORED = Path(__file__).parent / "campaigns-v1"


def test_version_1_gives_the_campaign_under_its_recorded_id():
    signals = signals_from_json((STORED / "signals.json").read_bytes())
    (campaign,) = Found(signals, Names(STORED, may_write=False)).campaigns
    assert (campaign.id, campaign.kind, campaign.product_ids) == ("c0123456789ab", "burst", ["p30"])
    assert campaign.review_ids == [f"b{number}-p30" for number in range(6)]
    assert campaign.start == 1715731200 and campaign.reason.startswith("6 five-star first reviews")
