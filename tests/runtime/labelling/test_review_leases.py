from contextlib import closing
from functools import partial

from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.labelling.answers import Analyst
from graphexp.runtime.labelling.review_leases import LEASE_SECONDS, lease
from tests.support.servers import Server, binary_of
from tests.support.tools import eventually

ANA, BO, CY = (Analyst("shared", browser) for browser in "abc")


def test_a_lease_stays_with_its_holder_until_it_runs_out(tmp_path):
    with (
        Server(binary_of("valkey"), tmp_path) as redis,
        closing(RedisConnection(RedisAddress(redis.url))) as connection,
    ):
        take = partial(lease, connection, Keys(), "0123456789ab")
        assert [take(each, [0, 1]) for each in (ANA, BO, CY, ANA)] == [0, 1, None, 0]
        assert take(ANA, [0], seconds=2) == 0
        assert take(BO, [2, 1]) == 1  # Which also keeps the key.
        assert eventually(lambda: take(CY, [0, 1]) == 0)
        assert take(ANA, [0, 1]) is None and take(ANA, []) is None
        (key,) = redis.call("KEYS", "*")
        assert 0 < redis.call("TTL", key) <= LEASE_SECONDS
