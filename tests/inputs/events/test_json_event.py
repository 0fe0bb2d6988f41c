import pytest

from graphexp import Decision, Label, NewReview, Reinstatement, Removal, Score
from graphexp.errors import InputError
from graphexp.inputs.events.json_event import parse_event

REVIEW = b'{"type": "review", "review_id": "r", "reviewer_id": "u", "product_id": "p", %s}'
DECISION = b'{"type": "decision", "target_id": 7, %s}'
IDS = {"review_id": "r", "reviewer_id": "u", "product_id": "p"}


@pytest.mark.parametrize(
    ("message", "event"),
    [
        (REVIEW % b'"prior": 1, "rating": null', NewReview(**IDS, prior=1)),
        (REVIEW % b'"rating": 4.5, "time": 1.7e9', NewReview(**IDS, rating=4.5, time=1.7e9)),
        (REVIEW % b'"columns": {"a": 2, "b": null}', NewReview(**IDS, columns={"a": 2})),
        (REVIEW % b'"links": {"ip": null, "card": 41}', NewReview(**IDS, links={"card": "41"})),
        (DECISION % b'"spam": null', Decision(target_id="7", spam=None)),
        (
            DECISION % b'"spam": false, "kind": "ip", "reason": "a", "by": 3, "expires": 2e9',
            Decision(target_id="7", kind="ip", spam=False, reason="a", by="3", expires=2e9),
        ),
        (
            b'{"type": "score", "review_id": 1, "detector": 7, "score": -2, "flagged": true}',
            Score(review_id="1", detector="7", score=-2, flagged=True),
        ),
        (b'{"type": "reinstatement", "review_id": "r"}', Reinstatement(review_id="r")),
        (REVIEW % b'"time": "2024-05-31"', NewReview(**IDS, time="2024-05-31")),
        (
            REVIEW % b'"reviewer_prior": 0.1, "product_prior": 0',
            NewReview(**IDS, reviewer_prior=0.1, product_prior=0),
        ),
        (
            b'\xef\xbb\xbf{"type": "removal", "review_id": 123456789012345678901}\r\n',
            Removal(review_id="123456789012345678901"),
        ),
        (b'{"type": "label", "review_id": 0, "spam": false}', Label(review_id="0", spam=False)),
        (
            '{"type": "label", "review_id": "é", "spam": true, "weight": 3}'.encode(),
            Label(review_id="é", spam=True, weight=3),
        ),
    ],
)
def test_a_message_gives_its_event(message, event):
    assert parse_event(message) == (event, None)


@pytest.mark.parametrize(
    ("fields", "score"),
    [
        (b'"flagged": false', Score(review_id="r", detector="own", flagged=False)),
        (b'"detector_score": 0, "flagged": null', Score(review_id="r", detector="own", score=0)),
        (b'"detector_score": null', None),
    ],
)
def test_a_review_may_bring_its_own_score(fields, score):
    columns = {"detector_score": 0} if score and score.score == 0 else None
    assert parse_event(REVIEW % fields) == (NewReview(**IDS, columns=columns), score)


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (None, "tombstone"),
        (REVIEW % b'"columns": [1]', "names and numbers"),
        (REVIEW % b'"columns": {"a": "1"}', "'a' is the text '1'"),
        (DECISION % b'"kind": "reviewer"', "null to withdraw"),
        (DECISION % b'"spam": true, "expires": 3600', "give Unix seconds"),
        (DECISION % b'"spam": true, "reason": 5', "give text"),
        (b"", "not valid JSON"),
        (b"\0\0\0\0\1{}", "schema registry"),
        (b'{"type": "removal", "review_id": "\xe9"}', "not UTF-8, from byte 35"),
        (b'{"type": "removal", "review_id": 1} {}', "not valid JSON"),
        (b"[" * 5000, "JSON"),
        (b"[{}]", "is an array"),
        (b'{"review_id": 1}', "type is missing"),
        (b'{"type": ["review"]}', "type is an array"),
        (b'{"type": "delete", "review_id": 1}', "reinstatement or score"),
        (b'{"type": "score", "review_id": 1, "score": 1}', "has no detector"),
        (b'{"type": "label", "review_id": 1, "flagged": true}', "has no field 'flagged'"),
        (REVIEW % b'"flagged": 1', "give true or false"),
        (b'{"type": "removal", "review_id": 1, "review_id": 2}', "'review_id' is given twice"),
        (b'{"type": "removal", "review_id": 1.0}', "give text or an integer"),
        (b'{"type": "removal", "review_id": true}', "give text or an integer"),
        (b'{"type": "removal", "review_id": null}', "has no review_id"),
        (b'{"type": "removal", "review_id": %s}' % (b"9" * 5000), "over 1024 bytes"),
        (b'{"type": "label", "review_id": 1}', "has no spam"),
        (b'{"type": "label", "review_id": 1, "spam": "false"}', "give true or false"),
        (b'{"type": "label", "review_id": 1, "spam": -1}', "give true or false"),
        (REVIEW % b'"piror": 0.5', "has no field 'piror'"),
        (REVIEW % b'"prior": NaN', "holds NaN"),
        (REVIEW % b'"prior": "0.5"', "without quotes"),
        (REVIEW % b'"prior": true', "give a finite number"),
        (REVIEW % b'"rating": 1e999', "give a finite number"),
        (REVIEW % b'"time": 20240531', "give Unix seconds"),
    ],
    ids=lambda value: str(value)[-40:],
)
def test_whatever_could_be_misread_is_refused(message, reason):
    with pytest.raises(InputError, match=reason):
        parse_event(message)


@pytest.mark.parametrize(
    "message",
    [
        REVIEW % b'"links": "203.7"',
        REVIEW % b'"links": {"ip": 203.7}',
        b'{"type": "decision", "kind": "ip", "spam": true, "target_id": 203.7}',
    ],
)
def test_a_refusal_does_not_show_a_link(message):
    with pytest.raises(InputError, match="give") as raised:
        parse_event(message)
    assert "203" not in str(raised.value)
