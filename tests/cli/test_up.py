"""`graphexp up` through a full disk and a torn write."""

import resource
from contextlib import contextmanager
from pathlib import Path

import pytest

from graphexp import Client
from graphexp.errors import UnavailableError
from tests.support.commands import read_until, started
from tests.support.live import World


@contextmanager
def up(store):
    """Gives the process, and a client that does not wait for it."""
    with started("up", "--snapshot", store, "--live", "--port=0", "--workers=1") as process:
        address = read_until(process.stdout, "Ready on")[-1].split()[2]
        with Client(address, retry_for=0) as client:
            yield process, client


def fill_disk(process, size):
    """Valkey's writes past `size` now fail as on a full disk, which only root could mount."""
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    (valkey,) = [pid for pid in children if "valkey" in Path(f"/proc/{pid}/comm").read_text()]
    resource.prlimit(int(valkey), resource.RLIMIT_FSIZE, (size, size))


def test_a_full_disk_is_named_and_neither_it_nor_a_torn_end_loses_an_event(tmp_path):
    world, store = World(0), tmp_path / "store"
    world.build(store, store=True)
    queue = store / "queue"
    log = queue / "appendonlydir" / "appendonly.aof.1.incr.aof"
    acknowledged = [world.new_review() for _ in range(300)]
    with up(store) as (process, client):
        assert client.ingest(acknowledged).accepted == 300
        fill_disk(process, log.stat().st_size + 100)
        with pytest.raises(UnavailableError):
            client.ingest([world.new_review() for _ in range(100)])
        error = process.communicate()[1].splitlines()[-1]
        assert process.returncode == 1 and "is full" in error and str(queue) in error

    with log.open("ab") as file:
        file.write(bytes(1000))
    with up(store) as (process, client):
        (copy,) = queue.glob("torn-end-*")
        read_until(process.stderr, str(copy))
        assert client.ingest(acknowledged).repeated == 300
        process.terminate()
        assert process.wait() == 0


def test_a_disk_that_is_full_at_the_start_is_named(reviews, tmp_path):
    folder = tmp_path / "appendonlydir"
    folder.mkdir()
    (folder / "temp-appendonly.aof.manifest").symlink_to("/dev/full")
    with started("up", "--snapshot", reviews.path, "--data-dir", tmp_path, "--port=0") as process:
        error = process.communicate()[1].splitlines()[-1]
    assert process.returncode == 1 and "is full" in error and str(tmp_path) in error
