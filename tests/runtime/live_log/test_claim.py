"""Who may hold a store, with two real servers."""

from contextlib import closing

import pytest

from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log.claim import Claim, SecondLogError
from tests.support.servers import Server, binary_of


@pytest.fixture
def links(tmp_path):
    with (
        Server(binary_of("valkey"), tmp_path / "own") as own,
        Server(binary_of("valkey"), tmp_path / "other") as other,
        closing(RedisConnection(RedisAddress(own.url))) as own_link,
        closing(RedisConnection(RedisAddress(other.url))) as other_link,
    ):
        yield own_link, other_link


@pytest.fixture
def claims(tmp_path, monkeypatch):
    monkeypatch.setattr("graphexp.runtime.live_log.claim._NEXT_TOKEN_SECONDS", 1000)
    monkeypatch.setattr("graphexp.runtime.live_log.claim.LAPSE_SECONDS", 1000)
    return Claim(tmp_path, Keys()), Claim(tmp_path, Keys())


def test_a_replica_joins_and_a_fresh_copy_of_redis_is_refused(links, claims, tmp_path):
    (own, other), (holder, replica), on_copy = links, claims, Claim(tmp_path, Keys())
    assert holder.renew(own)
    other.call("SET", Keys().claims, own.call("GET", Keys().claims))
    assert not replica.renew(own) and not on_copy.renew(other)
    assert holder.renew(own)
    assert replica.renew(own) and holder.renew(own)
    with pytest.raises(SecondLogError):
        on_copy.renew(other)


def test_a_claim_passes_on_once_it_is_released_or_has_lapsed(links, claims, monkeypatch):
    (own, other), (first, second) = links, claims
    assert first.renew(own) and not second.renew(other)
    first.release()
    assert second.renew(other) and not first.renew(own)
    monkeypatch.setattr("graphexp.runtime.live_log.claim.LAPSE_SECONDS", 0)
    assert first.renew(own)


def test_the_holder_keeps_it_when_its_redis_is_emptied(links, claims):
    (own, _), (holder, _) = links, claims
    assert holder.renew(own)
    own.call("FLUSHALL")
    assert holder.renew(own)
