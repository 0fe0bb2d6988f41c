"""A session belongs to the Redis process that it began on, which each kind of server must show."""

from contextlib import closing

import pytest

from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp_service.http_adapter.session_store import SessionStore
from tests.support.servers import Server, binary_of
from tests.support.tools import eventually
from tests.support.topologies import is_linked


@pytest.mark.parametrize("flavour", ["redis", "valkey"])
def test_neither_a_promoted_replica_nor_a_restart_from_a_dump_has_a_session(flavour, tmp_path):
    binary, store = binary_of(flavour), SessionStore(Keys())
    with (
        Server(binary, tmp_path / "master", "repl-diskless-sync-delay 0") as master,
        Server(binary, tmp_path / "replica", f"replicaof 127.0.0.1 {master.port}") as replica,
        closing(RedisConnection(RedisAddress(master.url))) as connection,
        closing(RedisConnection(RedisAddress(replica.url))) as link_to_replica,
    ):
        eventually(lambda: is_linked(replica))
        run = store.current_run(connection)
        store.add(connection, "cookie", "ana", 600)
        assert store.has(connection, run, "cookie") and store.current_run(connection) == run

        eventually(lambda: replica.call("DBSIZE") == 1)
        replica.call("REPLICAOF", "NO", "ONE")
        assert not store.has(link_to_replica, run, "cookie")

        master.call("SAVE")
        master.restart()
        assert master.call("DBSIZE") == 1 and store.current_run(connection) != run
        assert not store.has(connection, run, "cookie")
