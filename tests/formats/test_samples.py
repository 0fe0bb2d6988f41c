"""A labelling sample that any release stored must open, whole, in every later one."""

import shutil
from contextlib import closing
from pathlib import Path

import pytest

from graphexp.errors import NotFoundError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.labelling.answers import UNRECORDED, Analyst, Answer
from graphexp.runtime.labelling.sample_store import SampleStore
from graphexp_service.core.moving_to_disk import move_samples
from tests.formats.dumps import restore
from tests.support.servers import Server, binary_of

FORMATS = Path(__file__).parent
SAMPLE_ID = "0123456789ab"
ANA, BO = Analyst("ana", "3f2a" * 4), Analyst("", "91c0" * 4)


def answer(store, place, choice, given_at):
    given = Answer(place, choice, given_at, ANA)
    return store.edit(SAMPLE_ID, lambda kept: kept.with_answer(given, seen=len(kept.answers)))


def assert_whole_and_takes_more(store):
    sample = store.get(SAMPLE_ID)
    assert [item.review_id for item in sample.items] == ["r7", "r9", "é 12", "r20"]
    assert (sample.after, sample.through, sample.known_through) == (4, 40, 40)
    assert sample.sent_weights and sample.answers == [
        Answer(1, "spam", 1798182001, UNRECORDED),
        Answer(0, "spam", 1798182002, UNRECORDED),
        Answer(2, "skip", 1798182003, UNRECORDED),
    ]
    later = answer(store, 3, "genuine", 2e9)
    assert later.sent_weights
    assert later.labels == {1: True, 0: True, 3: False}
    assert later.miss_rate.value == pytest.approx(15 / 20)


@pytest.mark.parametrize("is_bucket", [False, True])
def test_a_sample_in_redis_moves_to_the_store_and_is_not_brought_back(is_bucket, request, tmp_path):
    root = request.getfixturevalue("bucket") if is_bucket else tmp_path
    store = SampleStore(root)
    with (
        Server(binary_of("valkey"), tmp_path) as redis,
        closing(RedisConnection(RedisAddress(redis.url))) as connection,
    ):
        restore(FORMATS / "sample-v1/queue.jsonl", redis)
        move_samples(connection, Keys(), store)
        assert_whole_and_takes_more(store)

        move_samples(connection, Keys(), store)
        assert len(store.get(SAMPLE_ID).answers) == 4

        store.delete(SAMPLE_ID)
        move_samples(connection, Keys(), store)
    with pytest.raises(NotFoundError):
        store.get(SAMPLE_ID)
    assert not (root / f"samples/{SAMPLE_ID}.json").is_file()
    assert [draw.stands_for_reviews for draw in store.draws()] == [True]


def test_a_sample_in_the_store_keeps_its_answers_and_a_deleted_one_its_reviews(tmp_path):
    store = SampleStore(shutil.copytree(FORMATS / "sample-v2", tmp_path / "store"))
    assert_whole_and_takes_more(store)
    deleted = store.draws()[-1]
    assert (deleted.is_deleted, deleted.stands_for_reviews, deleted.through) == (True, True, 50)


@pytest.mark.parametrize(
    ("folder", "ingested"), [("sample-v3", (None, None)), ("sample-v4", (1798100000, 1798181000))]
)
def test_a_sample_keeps_who_gave_and_who_withdrew_each_answer(tmp_path, folder, ingested):
    store = SampleStore(shutil.copytree(FORMATS / folder, tmp_path / "store"))
    sample, (draw,) = store.get(SAMPLE_ID), store.draws()
    assert (sample.first_ingested_at, sample.last_ingested_at) == ingested
    assert (sample.known_through, sample.sent_weights, draw.busy_until) == (44, False, 1798182121)
    assert sample.answers == [
        Answer(1, "spam", 1798182001, ANA),
        Answer(1, "genuine", 1798182002, BO, is_blind=True),
        Answer(0, "spam", 1798182003, BO, withdrawn_by=ANA, withdrawn_at=1798182004),
    ]
    assert (sample.labels, sample.disputed, sample.waiting) == ({1: True}, {1}, [0, 2, 3])
    assert answer(store, 2, "skip", 2e9).answers[:3] == sample.answers
