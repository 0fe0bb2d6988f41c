"""The spam that SpEagle's potentials and centred ones catch with a tenth of the reviews flagged."""

import numpy as np
import polars as pl

from benchmarks.harness import Bench, remark, row
from benchmarks.reviews import read_yelpzip
from graphexp import build_reviews, run_audit

_MOST_LOSS = 0.01


def centring(bench: Bench) -> None:
    if bench.data is None:
        remark("centring: skipped, since it needs YelpZip and Bitcoin OTC; give --data.")
        return
    caught = _caught(bench, read_yelpzip(bench.data))
    row("Spam caught on YelpZip", _text(caught))
    auctions = _auctions(bench)
    is_fraud = auctions["label"].fill_null(False).to_numpy()
    accounts, rng = auctions["reviewer_id"].to_numpy(), np.random.default_rng(0)
    noises = {"review": rng.normal(size=len(accounts))}
    noises["account"] = rng.normal(size=accounts.max() + 1)[accounts]
    for name, noise in noises.items():
        score = 1 / (1 + np.exp(3 - 3 * is_fraud - noise))
        by_score = np.mean(score[is_fraud] >= np.quantile(score, 0.9))
        caught = {"the score alone": by_score} | _caught(bench, auctions.with_columns(prior=score))
        work = f"Fraud caught on Bitcoin OTC, by a simulated score of each {name}"
        is_met = caught["centred"] >= by_score - _MOST_LOSS
        bench.check(work, _text(caught), "centred: no worse than the score", is_met=is_met)


def _auctions(bench: Bench) -> pl.DataFrame:
    """A rating is labelled as its rater is."""
    ratings, raters = (
        pl.read_csv(bench.data / "raw" / f"bitcoin_otc_{name}.csv", has_header=False)
        for name in ("network", "gt")
    )
    ratings = ratings.select(reviewer_id=pl.nth(0), product_id=pl.nth(1))
    raters = raters.select(reviewer_id=pl.nth(0), label=pl.nth(1).cast(pl.String) == "-1")
    return ratings.join(raters, on="reviewer_id", how="left", maintain_order="left")


def _caught(bench: Bench, reviews: pl.DataFrame) -> dict[str, float]:
    shares = {}
    for name, centred in (("SpEagle", False), ("centred", True)):
        report = run_audit(build_reviews(reviews, centred=centred, out=bench.folder()))
        shares[name] = 1 - report.overall.false_negatives / report.overall.spam
    return shares


def _text(shares: dict[str, float]) -> str:
    return "; ".join(f"{name} {share:.1%}" for name, share in shares.items())
