"""The console's speed, what it costs other callers, and how well its samples tell a miss rate."""

import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.client import HTTPConnection
from itertools import count, islice
from urllib.parse import urlsplit

import numpy as np
import polars as pl
from playwright.sync_api import Browser, sync_playwright

from benchmarks import yelpzip
from benchmarks.harness import Bench, remark, row, timed
from benchmarks.live import redis_in_memory
from benchmarks.yelpzip import NEVER_COMPACT, copy_of_store, served_live
from graphexp import Client, Label, NewReview
from graphexp.engine.audit.disagreements import difference_of
from graphexp.engine.audit.sampling import MOST_DRAWN, Found, Stratum, miss_rate
from graphexp.engine.graph.shape import SPAM
from tests.support.sampling import Rivals, Truth, found_in_queue, running_share
from tests.support.servers import scrape
from tests.support.tools import free_port

_HUB_REVIEWS, _SMALL_REVIEWS = 100_000, 10
_OPENINGS = 20
_CONSOLES = 10
_MEASURED_SECONDS = 20
_ARRIVALS_PER_SECOND = 10
_SIMULATED_RUNS = 1000


def console(bench: Bench) -> None:
    if bench.data is None:
        remark("console: skipped, since it needs YelpZip; give --data.")
        return
    older, newer = yelpzip.split(yelpzip.read_reviews(bench))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        _hub(bench, browser, older)
        with redis_in_memory(bench) as url:  # Syncing each write would hide what the consoles add.
            _under_consoles(bench, browser, older, newer, url)


def _hub(bench: Bench, browser: Browser, reviews: pl.DataFrame) -> None:
    """Some of YelpZip's reviews are moved to two new products."""
    place = pl.int_range(pl.len()).shuffle(seed=0)
    product = (
        pl.when(place < _HUB_REVIEWS)
        .then(pl.lit("hub"))
        .when(place < _HUB_REVIEWS + _SMALL_REVIEWS)
        .then(pl.lit("small"))
        .otherwise("product_id")
    )
    snapshot = yelpzip.build_store(bench, reviews.with_columns(product_id=product))
    with (
        served_live(copy_of_store(bench, snapshot), *NEVER_COMPACT, http_port=0) as (stack, client),
        browser.new_page() as page,
    ):
        connection, numbers = HTTPConnection(urlsplit(stack.console_url).netloc), count()

        def open_in_browser(product_id: str) -> None:
            assert page.goto(f"{stack.console_url}product?id={product_id}").ok

        def fetch(product_id: str) -> None:
            connection.request("GET", f"/product?id={product_id}")
            assert b"</table>" in connection.getresponse().read()

        def seconds_to(opening: partial[None]) -> float:
            """Before each opening the product gets a review, so that no cache could help."""
            times = []
            for number in islice(numbers, _OPENINGS):
                ids = {"review_id": f"new{number}", "reviewer_id": f"new{number}"}
                client.ingest(NewReview(**ids, product_id=opening.args[0], prior=0.5))
                client.live_status(wait=True)
                times.append(timed(opening))
            return float(np.median(times))

        for how, opening in (("in Chromium", open_in_browser), ("the response alone", fetch)):
            hub, small = bench.medians(
                *(partial(seconds_to, partial(opening, name)) for name in ("hub", "small"))
            )
            work = f"A product with {_HUB_REVIEWS:,} reviews, {how}"
            bench.compare(work, hub, f"one with {_SMALL_REVIEWS}", small, within=2)


def _under_consoles(
    bench: Bench, browser: Browser, older: pl.DataFrame, newer: pl.DataFrame, redis: str
) -> None:
    """The window is full of labelled reviews, and more keep arriving, with consoles or without."""
    store = copy_of_store(bench, yelpzip.build_store(bench, older))
    events, ids = yelpzip.events_of(newer), older["review_id"].sample(20_000, seed=0).to_list()
    first, later = events[:50_000], iter(events[50_000:])
    labels = newer[:50_000].select("review_id", spam="label").iter_rows(named=True)
    metrics_port = free_port()
    flags = *NEVER_COMPACT, "--metrics-port", metrics_port
    with served_live(store, *flags, http_port=0, redis=redis) as (stack, client):
        client.ingest([*first, *(Label(**label) for label in labels)])
        client.live_status(wait=True)

        def pages_served() -> float:
            return scrape(metrics_port, "graphexp_requests_total", method="Console", status="OK")

        def p99() -> float:
            times, end = [], time.monotonic() + _MEASURED_SECONDS
            while time.monotonic() < end:
                times.append(timed(partial(client.explain, ids[len(times) % len(ids)])))
            return float(np.percentile(times, 99))

        def p99_with_consoles() -> float:
            with browser.new_context() as tabs:
                for _ in range(_CONSOLES):
                    assert tabs.new_page().goto(f"{stack.console_url}live").ok
                before = pages_served()
                measured = p99()
                assert pages_served() - before >= _CONSOLES * _MEASURED_SECONDS / 2
                return measured

        with _arriving(stack.address, later):
            busy, alone = bench.medians(p99_with_consoles, p99)
        beside = f"with none, at {_ARRIVALS_PER_SECOND} new reviews a second"
        bench.compare(
            f"Explain, p99, with {_CONSOLES} consoles open", busy, beside, alone, within=1.5
        )
        busy, alone = bench.medians(p99_with_consoles, p99)
        bench.compare("The same, while no review arrives", busy, "with none", alone, within=1.5)


@contextmanager
def _arriving(address: str, events: Iterator[NewReview]) -> Iterator[None]:
    stopping = threading.Event()

    def ingest() -> None:
        with Client(address) as client:
            while not stopping.wait(1):
                client.ingest(list(islice(events, _ARRIVALS_PER_SECOND)))

    thread = threading.Thread(target=ingest)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()


def labelling(bench: Bench) -> None:
    """Draws samples from YelpZip, and labels them as Yelp's filter did."""
    if bench.data is None:
        remark("labelling: skipped, since it needs YelpZip; give --data.")
        return
    snapshot = yelpzip.build_store(bench, yelpzip.read_reviews(bench))
    reviews, rng = snapshot.default_targets(), np.random.default_rng(0)
    flagged = snapshot.reach_threshold(reviews)
    spam, degrees = snapshot.labels[reviews] == SPAM, snapshot.reviewer_degrees(reviews)
    for before, is_known in (
        ("no labels", np.zeros_like(flagged)),
        ("all flags labelled", flagged),
    ):
        truth = Truth(flagged, degrees, spam, is_known)
        samples = [truth.draw(rng) for _ in range(_SIMULATED_RUNS)]
        for labels in (30, 100, 300, 1000):
            rates = [miss_rate(s.strata, found_in_queue(truth, s, labels)) for s in samples]
            _report_coverage(bench, f"{labels:,} labels, {before} before", truth, rates)
        shares = [running_share(truth, s, 300) for s in samples[:200]]
        rates = [(share.rate, share.interval.low, share.interval.high) for share in shares]
        _report_coverage(bench, f"The running audit, 300 labels, {before} before", truth, rates)


def disagreements(bench: Bench) -> None:
    """Counts the labels that tell the better of two made-up detectors. Nothing here is timed."""
    rng, runs = np.random.default_rng(0), 400
    for work, skills in (("far apart", (1.6, 1.0)), ("close", (1.3, 1.0)), ("equal", (1.0, 1.0))):
        rivals = Rivals.made_up(size=200_000, skills=skills)
        samples = [rivals.draw_disagreements(rng) for _ in range(runs)]
        for labels in (30, 100, 300, 1000):
            found = [difference_of(s.strata, found_in_queue(rivals, s, labels)) for s in samples]
            _, lows, highs = np.array([each.spam_caught for each in found]).T
            coverage = np.mean((lows <= rivals.spam_caught) & (rivals.spam_caught <= highs))
            if coverage < 0.92:
                bench.missed.append(f"{work}, {labels} labels")
            width = f"{np.mean(highs - lows):,.0f} reviews wide"
            row(
                f"{work}, {labels:,} labels",
                width,
                "truth",
                f"{rivals.spam_caught:,}",
                f"covered in {coverage:.1%}",
                "at least 92%",
            )
        strata = samples[0].strata
        needed = [_labels_until_settled(rivals, strata, sample.rows) for sample in samples[:200]]
        settled = f"settled in {np.isfinite(needed).mean():.1%}"
        if skills[0] == skills[1]:
            row(f"{work}, until settled", "", "", "", settled, "at most 5%")
            continue
        orders = (rng.permutation(len(rivals.spam)) for _ in range(100))
        plain = [_labels_until_settled(rivals, strata, order) for order in orders]
        medians = (f"{np.median(each):,.0f} labels" for each in (needed, plain))
        row(f"{work}, until settled", next(medians), "a plain sample", next(medians), settled, "")


def _labels_until_settled(rivals: Rivals, strata: list[Stratum], queue: np.ndarray) -> float:
    """Only labels on disagreements bear on it. The analyst sees the first 100, then each fifth."""
    places = np.flatnonzero((rivals.flagged != rivals.other)[queue])[:MOST_DRAWN]
    is_gained, spam = rivals.flagged[queue[places]], rivals.spam[queue[places]]
    sums = np.cumsum([~is_gained, ~is_gained & spam, is_gained, is_gained & spam], axis=1)
    for look in (*range(100), *range(104, len(places), 5)):
        lost, lost_spam, gained, gained_spam = sums[:, look]
        found = difference_of(strata, [Found(lost, lost_spam), Found(gained, gained_spam)])
        if found and found.is_settled:
            return places[look] + 1
    return np.inf


def _report_coverage(bench: Bench, work: str, truth: Truth, rates: list) -> None:
    values, lows, highs = np.array([rate for rate in rates if rate]).T
    coverage = np.mean((lows <= truth.miss_rate) & (truth.miss_rate <= highs))
    found = (
        f"{values.mean():.1%} on average, interval {100 * np.mean(highs - lows):.0f} points wide"
    )
    target = "at least 92%" + ("" if coverage >= 0.92 else ": MISSED")
    if coverage < 0.92:
        bench.missed.append(work)
    covered = f"covered in {coverage:.1%} of {len(values):,}"
    row(work, found, "the true miss rate", f"{truth.miss_rate:.1%}", covered, target)
