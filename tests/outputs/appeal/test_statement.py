"""A statement says what the record shows, and nothing that is another's."""

import random
import re
import shutil

import polars as pl
import pytest

import graphexp
from graphexp import Decision, NewReview, Removal, Score
from graphexp.common.appeal_template import TEXTS, parse_template, read_template
from graphexp.common.decision_words import day_text
from graphexp.errors import InputError
from graphexp.outputs.appeal.facts import facts_against
from graphexp.outputs.appeal.statement import DRAFT_LINE
from graphexp.v1 import log_pb2
from tests.support.appeals import EXAMPLE_TEMPLATE, TimedStore, noon
from tests.support.detectors import STEADY_FEATURES, detector
from tests.support.messages import mentions
from tests.support.platforms import batch, events_of, platform

TOLD = read_template(EXAMPLE_TEMPLATE)
GROUND = "Section 4"
DETECTED = "detected and marked by automated means"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    table = {
        "review_id": [f"r{n}" for n in range(20)],
        "reviewer_id": [f"u{n}" for n in range(20)],
        "product_id": ["p"] * 20,
        "prior": [0.9, 0.8, *[0.2] * 18],
    }
    root = tmp_path_factory.mktemp("statement") / "store"
    graphexp.build_reviews(table, out=root, store=True)
    return root


@pytest.fixture
def store(built, tmp_path):
    return TimedStore(shutil.copytree(built, tmp_path / "store"))


def statement(store, review_id, day=None):
    return store.appeal(review_id, day, template=EXAMPLE_TEMPLATE).for_author


def spam(target_id, day, **fields):
    return Decision(**{"target_id": target_id, "spam": True, "time": noon(day), **fields})


def test_a_full_template_leaves_no_gap_and_without_one_no_ground_is_made_up(store):
    store.send(1, spam("r0", 1, expires=noon(30), by="ana"))
    store.send(2, Removal(review_id="r0"))
    full, bare = statement(store, "r0"), store.appeal("r0").for_author
    assert full.text.startswith(DRAFT_LINE) and not full.gaps and "To fill in" not in full.text
    days = (day_text(noon(day)) for day in (1, 30, 2))
    assert mentions(full.text, *days, DETECTED, "member of our staff", GROUND, "review=r0")
    assert [section.heading for section in bare.sections] == [s.heading for s in full.sections]
    keys = "decision_effect", "scope", "origin", "decided_by", "removed_by", "ground", "redress"
    assert {TEXTS[key] for key in keys} <= set(bare.gaps)
    assert all(f"[To fill in: {gap}.]" in bare.text for gap in bare.gaps)
    assert "person" not in re.sub(r"\[.*\]", "", bare.text)


def test_where_nothing_stands_there_is_no_accusation(store):
    store.send(1, spam("r5", 1, expires=noon(2)), spam("r0", 1, spam=False), spam("r6", 1))
    store.send(2, log_pb2.LoggedEvent(expiry=log_pb2.Expiry(time=noon(2))))
    store.send(3, spam("r6", 3, spam=None))
    for review_id, day, said in (
        ("r5", 0, "nothing had been done"),
        ("r5", 2, "had ended"),
        ("r6", 3, "had ended"),
        ("r0", 1, "as genuine"),
    ):
        draft = statement(store, review_id, day)
        assert said in draft.text and not (draft.is_adverse or draft.gaps)
        assert not re.search(f"spam|{GROUND}|automated", draft.text)
    assert statement(store, "r5", 1).is_adverse


def test_a_removal_that_nothing_led_to_or_that_was_cleared_gets_no_ground(store):
    store.send(1, Removal(review_id="r7"), spam("r0", 1), Removal(review_id="r0"))
    store.send(2, spam("r0", 2, spam=None))
    for review_id in ("r7", "r0"):
        draft = statement(store, review_id)
        assert draft.is_adverse and TEXTS["ground"] in draft.gaps
        assert not re.search(f"spam|{GROUND}|own initiative", draft.text)
    assert GROUND in statement(store, "r0", 1).text


def test_a_flag_that_a_decision_caused_or_that_came_after_it_is_no_detection(store):
    late = NewReview(review_id="late", reviewer_id="new", product_id="p", prior=0.99)
    store.send(1, spam("r8", 1), spam("r9", 1, by="rules-engine via tools"))
    store.send(2, late)
    store.send(3, spam("late", 0))  # It was made before the graph had the review.
    by_hand, by_program = statement(store, "r8"), statement(store, "r9")
    assert DETECTED not in by_hand.text and "no automated system" in by_hand.text
    assert "taken by automated means" in by_program.text and "our staff" not in by_program.text
    backdated = statement(store, "late")
    assert DETECTED not in backdated.text and backdated.gaps


def test_another_detectors_flag_never_gets_our_facts(store, tmp_path):
    store.send(1, *(Score(review_id=each, detector="v7", flagged=True) for each in ("r0", "r5")))
    store.send(1, Score(review_id="r6", detector="v7", score=1e9))
    theirs = tmp_path / "theirs.toml"
    theirs.write_text(TOLD.replace('["graph"]', '["v7"]'))
    for review_id in ("r0", "r5"):
        text = store.appeal(review_id, template=theirs).for_author.text
        assert mentions(text, "looks at the review's text", DETECTED) and "found this" not in text
    assert not statement(store, "r5").is_adverse  # That template acts on the graph alone.
    assert not store.appeal("r1", template=theirs).for_author.is_adverse
    only_scored = store.appeal("r6")
    assert not only_scored.for_author.is_adverse and "v7" in only_scored.for_team.notes[0]


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ('ground = "$moderator"', "'$moderator'"),
        ('ground = "${review_id.__class__}"', "$$"),
        ('ground = "5 $"', "$$"),
        ('grund = "x"', "'grund'"),
        ("ground = 4", "ground"),
        ('detectors = "v7"', "detectors"),
        ("Dear author", "TOML"),
        ("a = " + "[" * 5000, "TOML"),
        ("#" * 70_000, "64 KiB"),
    ],
    ids=range(9),
)
def test_a_wrong_template_is_refused(content, named):
    with pytest.raises(InputError, match=re.escape(named)):
        parse_template(content)


def test_the_example_has_every_text():
    assert parse_template(TOLD).texts.keys() == TEXTS.keys()


def secret_platform(seed):
    """A burst and a ring among usual reviews. Every name holds "zq", as no word does."""
    usual = platform(seed, reviews=1200, products=40)
    ring = batch("ring", 8, ("p1", "p2", "p3")).with_columns(device=pl.lit("phone"))
    table = pl.concat([usual, batch("burst", 40, ["p9"]), ring], how="diagonal")
    household = pl.format("home{}", pl.int_range(pl.len()) // 3)
    table = table.with_columns(pl.col("device").fill_null(household))
    names = pl.col("review_id", "reviewer_id", "product_id", "device")
    return table.with_columns(("zq" + names + "qz").name.keep()).sample(
        fraction=1, shuffle=True, seed=seed
    )


@pytest.mark.parametrize("seed", range(2))
def test_no_statement_holds_anything_of_another_or_any_number_but_dates(tmp_path, seed):
    rng, table = random.Random(seed), secret_platform(seed)
    tuned = detector(STEADY_FEATURES, thresholds=[(1, 0.2)])
    learned = {"detector": tuned} if seed else {"links": {"device": "device"}}
    links = [] if seed else ["device"]
    table = table.drop("device") if seed else table
    graphexp.build_reviews(table[:-100], out=tmp_path / "store", store=True, **learned)
    store = TimedStore(tmp_path / "store")
    store.send(0, *events_of(table[-100:], links))
    planted = table.filter(pl.col("review_id").str.contains("ring|burst"))
    rows = planted.sample(12, seed=seed).to_dicts() + table.sample(8, seed=seed).to_dicts()
    for day, row in enumerate(rows[::2], 1):
        kind = rng.choice(["review", "review", "reviewer", *links])
        reason = f"zq-reason: like {rng.choice(rows)['reviewer_id']}, at 0.93"
        fields = {"kind": kind, "by": "zq-moderator", "reason": reason, "spam": rng.random() < 0.9}
        events = [spam(row.get(f"{kind}_id") or row[kind], day, **fields)]
        events += [Score(review_id=row["review_id"], detector="zq-v7", score=0.77, flagged=True)]
        store.send(day, *events, *[Removal(review_id=row["review_id"])] * (day % 3 == 0))
    ring = next(row for row in rows if "ring" in row["review_id"])
    store.send(11, spam(ring["reviewer_id"], 11, kind="reviewer", by="zq-moderator"))
    texts, had_campaign = set(), False
    for row in rows:
        appeal = store.appeal(row["review_id"], None if row is ring else rng.choice([None, 5]))
        had_campaign |= appeal.for_team.explanation.HasField("campaign")
        text = str(appeal.for_author).replace(row["review_id"], "").replace(row["product_id"], "")
        text = re.sub(r"\d{1,2} [A-Z][a-z]+ 20\d\d|\\\d{3}", "", text)
        assert not re.search(r"zq|qz|\d|threshold|belief|score|prior|campaign", text), text
        texts.add(text)
    wanted = ["your account as spam", "your review as spam", "was removed", "found this"]
    assert had_campaign and [each for each in wanted if each in "".join(texts)] == wanted
    assert seed or any("connected with activity" in text for text in texts)


def test_each_fact_is_true_of_the_table_and_pushed_towards_spam(tmp_path):
    table = platform(reviews=1200, products=40)
    snapshot = graphexp.build_reviews(table, out=tmp_path / "snapshot")
    rating, days = pl.col("rating"), pl.col("time").dt.epoch("d")
    distance = (rating - rating.mean().over("product_id")).abs()
    truths = {
        "only review": pl.len().over("reviewer_id") == 1,
        "only rating was a high": (pl.len().over("reviewer_id") == 1) & (rating > 3),
        "only rating was a low": (pl.len().over("reviewer_id") == 1) & (rating < 3),
        "end of the scale": rating.is_in([1.0, 5.0]),
        "further from the product's average": distance >= distance.median(),
        "soon after the product's first": days - days.min().over("product_id") < 70,
        "on one day": pl.len().over("reviewer_id", days).max().over("reviewer_id") > 1,
        "within a short time": (days.max() - days.min()).over("reviewer_id") < 28,
        "The rest of what your account": pl.len().over("reviewer_id") > 1,
    }
    rows, seen = table.with_columns(**truths).to_dicts(), set()
    for row, explanation in zip(rows, graphexp.explain(snapshot, table["review_id"]), strict=True):
        facts = " ".join(facts_against(explanation))
        named = {words for words in truths if words in facts}
        assert all(row[words] for words in named), (row, facts)
        prior = next(term for term in explanation.attribution if term.kind == "prior")
        if named & {"end of the scale", "soon after the product's first"}:
            assert prior.versus_typical > 0
        seen |= named
    assert len(seen) >= 7


def test_a_flag_of_a_detector_that_the_template_does_not_list_is_not_denied(store):
    store.send(1, Score(review_id="r5", detector="v7", flagged=True))
    store.send(2, spam("r5", 2))
    appeal = store.appeal("r5", None, template=EXAMPLE_TEMPLATE)
    assert "no automated system" not in appeal.for_author.text and len(appeal.for_author.gaps) == 1
    assert any("v7" in note for note in appeal.for_team.notes)
