"""The journal and the table of scores agree with a plain model, wherever compactions fall."""

import random
from dataclasses import replace

import pytest

from graphexp import Removal, Score
from graphexp.inputs.building.folding import snapshot_of_now
from graphexp.runtime.live_log.changes import JournalPart
from graphexp_service.core.live.window import Window
from tests.support.moderation import Platform
from tests.support.scores import review, stored_words, table, window_words


def test_seeded_scores_end_as_their_first_and_last_words(tmp_path):
    rng, platform, expected = random.Random(1), Platform(tmp_path, table(20)), {}
    for round_number in range(4):
        events = [review(20 + 5 * round_number + offset) for offset in range(5)]
        for _ in range(40):
            key = rng.choice(["v7", "modèle 8"]), f"r{rng.randrange(45)}"
            said = rng.choice([(rng.random(), None), (None, False), (rng.random(), True)])
            events.append(Score(detector=key[0], review_id=key[1], score=said[0], flagged=said[1]))
        rng.shuffle(events)
        for each in events:
            if isinstance(each, Score):
                key, said = (each.detector, each.review_id), (each.score, each.flagged)
                expected[key] = expected.get(key, said)[:2] + said
        platform.send([*events[:30], Removal(review_id=f"r{round_number}")])
        if round_number % 2:
            platform.send(events[30:])
        else:
            platform.compact(meanwhile=events[30:])
    assert stored_words(snapshot_of_now(platform.store)) == expected
    assert window_words(platform.window().scores) == expected


@pytest.mark.parametrize("is_compacted", [False, True])
def test_an_arrival_has_the_scores_from_before_the_window(tmp_path, is_compacted):
    platform, window = Platform(tmp_path, table(20)), Window()
    early = [Score(review_id="r30", detector="v7", score=value) for value in (1, 2, 3)]
    platform.send([early[0], Score(review_id="r1", detector="gone", score=5)])
    platform.send(early[1:])
    if is_compacted:
        platform.compact()
    platform.send([review(30)])
    for position, records in zip(platform._positions, platform._parts, strict=True):
        window.add(JournalPart(position, position, records, b""))
    window.forget_up_to(2)
    assert window_words(window.journal().scores) == {("v7", "r30"): (1, None, 3, None)}


def test_a_score_that_a_review_brings_does_not_hide_the_verdict_that_follows_it(tmp_path):
    platform = Platform(tmp_path, table(20, detector_score=lambda number: number / 20))

    def arrival(number):
        return replace(review(number), columns={"detector_score": 0.25})

    def said(number, score=0.25, flagged=True):
        return Score(review_id=f"r{number}", detector="own", score=score, flagged=flagged)

    platform.send([said(20), said(20, 0.5, False)])
    platform.send([*map(arrival, range(20, 24)), said(21)])
    platform.compact()
    platform.send([said(22), said(23, 0.75)])
    expected = {
        ("own", "r20"): (0.25, True, 0.5, False),
        ("own", "r21"): (0.25, True, 0.25, True),
        ("own", "r22"): (0.25, True, 0.25, True),
        ("own", "r23"): (0.25, None, 0.75, True),
    }
    assert stored_words(snapshot_of_now(platform.store)) == expected
    assert window_words(platform.window().scores) == expected
