"""The asyncio connection against a real Valkey: its replies, and how it meets a break."""

import pytest

from graphexp.errors import UnavailableError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.asynchronous import AsyncRedisConnection
from graphexp.runtime.job_queue.connection.failures import CommandError
from tests.support.servers import Server, binary_of, stopped
from tests.support.tools import run_async


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    with Server(binary_of("valkey"), tmp_path_factory.mktemp("redis")) as server:
        yield server


def with_connection(url, scenario, **settings):
    async def run():
        connection = AsyncRedisConnection(RedisAddress(url), **settings)
        try:
            await scenario(connection)
        finally:
            await connection.close()

    run_async(run())


def test_replies_reach_their_own_commands_after_one_has_failed(redis):
    async def scenario(connection):
        large = b"x" * 3_000_000
        with pytest.raises(CommandError):
            await connection.pipeline([("NONSENSE",), ("ECHO", "never returned")])
        assert await connection.pipeline([("ECHO", large), ("ECHO", 7)]) == [large, b"7"]

    with_connection(redis.url, scenario)


@pytest.mark.parametrize("reports_gaps", [False, True])
def test_a_closed_connection_is_opened_again_and_reported_only_if_asked(redis, reports_gaps):
    async def scenario(connection):
        (client_id,) = await connection.pipeline([("CLIENT", "ID")])
        redis.call("CLIENT", "KILL", "ID", client_id)
        if reports_gaps:
            with pytest.raises(UnavailableError):
                await connection.pipeline([("PING",)])
        assert await connection.pipeline([("PING",)]) == [b"PONG"]

    with_connection(redis.url, scenario, reports_gaps=reports_gaps)


def test_a_server_that_hangs_is_given_up(redis):
    async def scenario(connection):
        await connection.pipeline([("PING",)])
        with stopped(redis.child), pytest.raises(UnavailableError, match="no answer in time"):
            await connection.pipeline([("PING",)])
        assert await connection.pipeline([("PING",)]) == [b"PONG"]

    with_connection(f"{redis.url}?socket_timeout=1", scenario)
