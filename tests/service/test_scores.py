"""`Score` events, through a real service and its workers."""

import math
import shutil

import pytest

import graphexp
from graphexp import Client, Reinstatement, Removal, Score
from graphexp.cli.snapshots import clean
from graphexp.common.detectors import MAX_SCORED_DETECTORS
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.shadows.index import Shadow, Shadows
from graphexp.errors import InputError
from graphexp.inputs.building.folding import snapshot_of_now
from tests.support.commands import invoke
from tests.support.messages import mentions
from tests.support.moderation import detector
from tests.support.scores import review, stored_words, table
from tests.support.servers import running
from tests.support.tools import eventually
from tests.support.web import Web


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    store = tmp_path_factory.mktemp("scores") / "store"
    reviews = table(40, flagged=lambda number: None if number > 30 else number % 5 == 0)
    graphexp.build_reviews(reviews, out=store, store=True)
    return store


@pytest.fixture(scope="module")
def stack(store):
    with running(store, store.parent, live=True, worker_count=2, http_port=0) as stack:
        yield stack


@pytest.fixture
def client(stack):
    with Client(stack.address) as client:
        yield client


def score(number, value=None, flagged=None, detector="v7"):
    return Score(review_id=f"r{number}", detector=detector, score=value, flagged=flagged)


def counts(receipt):
    assert not receipt.rejected
    return receipt.accepted, receipt.repeated


def archived(store, client):
    position = client.live_status().position
    eventually(lambda: Ledger(store).last_position() >= position)
    return [event for batch in Ledger(store).events_between(0, position) for event in batch]


def test_only_the_last_word_of_the_same_detector_is_a_repeat(client, store):
    first, second = score(1, 0.0), score(1, 0.9, True)
    assert counts(client.ingest([first, first, score(1, -0.0), second, second])) == (2, 3)
    assert counts(client.ingest([score(1, 0.9, True, detector=" v8 "), first])) == (2, 0)
    assert counts(client.ingest([score(100, flagged=False), review(100)])) == (2, 0)
    assert counts(client.ingest([Removal(review_id="r3"), score(3, -4.5)])) == (2, 0)
    archived(store, client)
    assert {
        ("v7", "r1"): (0, None, 0, None),
        ("v8", "r1"): (0.9, True, 0.9, True),
        ("v7", "r100"): (None, False, None, False),
        ("v7", "r3"): (-4.5, None, -4.5, None),
    }.items() <= stored_words(snapshot_of_now(store)).items()


def test_a_built_cell_is_the_first_word_of_own(client, store):
    as_built, changed = score(5, None, True, "own"), score(10, None, False, "own")
    assert counts(client.ingest([as_built, changed, score(35, None, False, "own")])) == (2, 1)
    archived(store, client)
    assert {
        ("own", "r10"): (None, True, None, False),
        ("own", "r35"): (None, False, None, False),
    }.items() <= stored_words(snapshot_of_now(store)).items()


def test_a_wrong_score_is_rejected_alone_with_its_cause(client):
    wrong = {
        "nan": score(2, math.nan),
        "inf": score(2, math.inf, True),
        "score, flagged or both": score(2),
        "another name": score(2, 1.0, detector="graph"),
        "1 to 64 bytes": score(2, 1.0, detector="two\nlines"),
        "not text": score(2, 1.0, detector=7),
        "give a number": score(2, "0.5"),
        "True, False or None": score(2, flagged="no"),
        "an account": Score(review_id="u1", detector="v7", score=1.0),
    }
    receipt = client.ingest([*wrong.values(), score(2, 1.0)])
    assert receipt.accepted == 1
    for cause, rejection in zip(wrong, receipt.rejected, strict=True):
        assert cause in rejection.reason


def test_a_shadows_name_takes_no_scores(client, store):
    shadow = Shadow(name="trial", since=0, content=detector("trial", 0.5))
    Shadows(store).edit(lambda index: index.entries.append(shadow))
    for _ in range(2):
        (rejection,) = client.ingest([score(7, 1.0), score(7, 1.0, detector="trial ")]).rejected
        assert rejection.index == 1 and mentions(rejection.reason, "trial", "shadow")
    with pytest.raises(InputError, match="shadow"):
        graphexp.build_reviews(
            base=store, scores={"id": ["r7"], "score": [1]}, scores_of="trial", out=store
        )
    Shadows(store).edit(lambda index: index.entries.clear())


def test_a_score_over_http_is_in_the_next_explanations(stack, client):
    sent = {"reviewId": "r8", "detector": "web", "score": 0.5, "flagged": False}
    assert Web(stack.console_url).call("Ingest", {"events": [{"score": sent}]}).status == 200
    client.ingest([])
    for why in client.explain_stream(["r8"] * 300, size=1):
        assert [(each.detector, each.score) for each in why.scores] == [("own", 0), ("web", 0.5)]


def test_repeats_and_the_limit_outlast_compactions_an_empty_redis_and_a_clean(tmp_path):
    store = tmp_path / "store"
    graphexp.build_reviews(table(40), out=store, store=True)
    folded = [score(1, 0.5, detector=f"d{number}") for number in range(MAX_SCORED_DETECTORS - 2)]
    folded += [score(4, 0.1), score(4, 0.2), score(200, 0.3), Removal(review_id="r4")]
    last, one_more = score(1, 0.5, detector="last"), score(1, 0.5, detector="one more")
    settings = {"live": True, "worker_count": 1, "service_flags": ["--compact-events", 20]}
    with running(store, tmp_path, **settings) as stack, Client(stack.address) as client:
        position = client.ingest(folded).position
        eventually(lambda: client.get_snapshot().position == position, 120)
        assert counts(client.ingest([*folded[:5], *folded[-3:]])) == (0, 8)
        receipt = client.ingest([last, one_more, score(1, 0.5, detector="own")])
        assert receipt.accepted == 2 and receipt.rejected[0].index == 1
        assert mentions(receipt.rejected[0].reason, str(MAX_SCORED_DETECTORS), "--drop-scores")
        archived(store, client)

    shutil.rmtree(store / "queue")
    invoke(clean, store, "--keep", 1, "--hours", 0, "--appeal-days", 0)
    with running(store, tmp_path, **settings) as stack, Client(stack.address) as client:
        assert counts(client.ingest([last, *folded[-3:]])) == (0, 4)
        assert client.ingest(one_more).rejected
        assert counts(client.ingest(Reinstatement(review_id="r4"))) == (1, 0)
        assert "r4" not in {each.score.review_id for each in archived(store, client)}
    rebuilt = graphexp.build_reviews(table(40), out=store)
    assert stored_words(rebuilt)["v7", "r4"] == (0.1, None, 0.2, None)
