"""A labelling sample that any release stored must open, whole, in every later one."""

from contextlib import closing
from pathlib import Path

import pytest

from graphexp.engine.auditing.sampling import miss_rate
from graphexp.runtime.job_queue.address import RedisAddress
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import Link
from graphexp.runtime.live_log.samples import Answer, SampleStore
from tests.formats.dumps import restore
from tests.support.servers import Server, binary_of


@pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parent.glob("sample-v*")), ids=lambda path: path.name
)
def test_a_stored_sample_keeps_its_answers_and_takes_more(stored, tmp_path):
    with (
        Server(binary_of("valkey"), tmp_path) as redis,
        closing(Link(RedisAddress(redis.url))) as link,
    ):
        restore(stored / "queue.jsonl", redis)
        store = SampleStore(link, Keys())
        (sample,) = store.all().kept
        assert [item.review_id for item in sample.items] == ["r7", "r9", "é 12", "r20"]
        assert (sample.after, sample.through, list(sample.answers)) == (4, 40, [1, 0, 2])
        later = store.answer(sample.id, 3, Answer("genuine", 2e9))
    assert later.labels == {1: True, 0: True, 3: False}
    assert miss_rate(later.strata, later.found()).value == pytest.approx(15 / 20)
