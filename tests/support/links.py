"""A review network with two further kinds of link, which some of the reviews lack."""

import polars as pl

from graphexp.engine.detector.detector import Detector, epsilon_potential
from graphexp.engine.snapshot.write import write_snapshot
from graphexp.inputs.building.history.earlier_build import notes_of
from graphexp.inputs.building.review_network import review_network
from graphexp.inputs.tables.summary import Summary
from tests.support.live import World, logged
from tests.support.networks import read_review_network

FURTHER_KINDS = {"device": 12, "voucher": 40}
"""The number of ids of each."""
EPSILONS = {"reviewer": 0.35, "product": 0.47, "device": 0.3, "voucher": 0.4}
DETECTOR = Detector(potentials={link: epsilon_potential(each) for link, each in EPSILONS.items()})


class LinkedWorld(World):
    def __init__(self, *arguments, **options):
        self.links = {}
        super().__init__(*arguments, **options)

    def new_review(self, **given):
        review = super().new_review(**given)
        self.links[review.review_id] = {
            kind: f"{kind[0]}{self.rng.randrange(count)}"
            for kind, count in FURTHER_KINDS.items()
            if self.rng.random() < 0.6
        }
        return review

    def logged(self, events):
        messages = logged(events)
        for message in messages:
            if message.HasField("review"):
                message.review.links.update(self.links[message.review.review_id])
        return messages

    def is_spam(self, review_id):
        return int(review_id[1:]) % 3 == 0

    def network(self, detector=DETECTOR):
        rows = pl.DataFrame(list(self.reviews.values())).with_columns(
            *(
                pl.Series(f"{kind}_id", [self.links[each].get(kind) for each in self.reviews])
                for kind in FURTHER_KINDS
            ),
            label=pl.Series(map(self.is_spam, self.reviews)),
        )
        kept = pl.col("^.*_id$", "label")
        if self.computed:
            time = pl.from_epoch(pl.col("time").cast(pl.Int64))
            plain, _ = read_review_network(rows.select(kept, "rating", time))
        else:
            plain, _ = read_review_network(
                rows.select(kept, "prior"),
                reviewers=rows.select("reviewer_id", prior="reviewer_prior").unique(),
                products=rows.select("product_id", prior="product_prior").unique(),
            )
        return review_network(plain.tables, detector, (1, 5), Summary())

    def build(self, out, detector=DETECTOR, **options):
        notes = notes_of(Summary(), {"rating_scale": [1, 5]})
        return write_snapshot(self.network(detector), out, notes=notes, **options)
