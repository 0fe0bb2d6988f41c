"""Review networks to try things on: the real YelpChi, and seeded synthetic ones of any size."""

from graphexp.datasets.campaigns import planted_campaign
from graphexp.datasets.generator import synthetic
from graphexp.datasets.review_tables import ReviewTables
from graphexp.datasets.rings import with_planted_ring
from graphexp.datasets.yelp import has_yelpchi, yelpchi

__all__ = [
    "ReviewTables",
    "has_yelpchi",
    "planted_campaign",
    "synthetic",
    "with_planted_ring",
    "yelpchi",
]
