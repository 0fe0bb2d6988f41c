"""The embedded Valkey's start, on files that a crash or a bad disk has left."""

import random
import shutil
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from graphexp.errors import UnavailableError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.launcher.valkey import await_valkey, start_valkey
from tests.support.tools import eventually

NEWEST = "appendonlydir/appendonly.aof.2.incr.aof"
BASE = "appendonlydir/appendonly.aof.2.base.rdb"
MANIFEST = "appendonlydir/appendonly.aof.manifest"
MULTI = b"*1\r\n$5\r\nMULTI\r\n"
PUSH = b"*3\r\n$5\r\nRPUSH\r\n$4\r\nlist\r\n$4\r\ntorn\r\n"
ITEMS = [b"base", b"plain", b"one", b"two", b"last"]


@contextmanager
def valkey_on(data_dir, report=print):
    with tempfile.TemporaryDirectory() as private:
        child, url = start_valkey(Path(private), data_dir, report)
        try:
            await_valkey(child, url, Path(private), data_dir, report)
            with closing(RedisConnection(RedisAddress(url))) as connection:
                yield connection
        finally:
            child.wait_or_kill(0)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """It has been rewritten once, and has a transaction since."""
    folder = tmp_path_factory.mktemp("queue")
    with valkey_on(folder) as connection:
        connection.call("RPUSH", "list", "base")
        connection.call("BGREWRITEAOF")
        eventually(lambda: b"aof_rewrite_in_progress:0" in connection.call("INFO", "persistence"))
        connection.call("RPUSH", "list", "plain")
        script = "for _, item in ipairs(ARGV) do redis.call('RPUSH', KEYS[1], item) end"
        connection.call("EVAL", script, 1, "list", "one", "two")
        connection.call("RPUSH", "list", "last")
    return folder


@pytest.fixture
def data_dir(original, tmp_path):
    return shutil.copytree(original, tmp_path / "queue")


TORN_ENDS = {
    "cut in a word": PUSH[:-4],
    "cut after a line": PUSH[:-6],
    "half a transaction": MULTI + PUSH,
    "cut in a transaction": MULTI + PUSH + PUSH[:9],
    "zeros": bytes(4096),
    "zeros in the last word": PUSH[:-4] + bytes(4),
    "zeros in a transaction": MULTI + PUSH + PUSH[:9] + bytes(100),
    "garbage": random.Random(0).randbytes(4096),
    "lines of garbage": b"not a command\r\n",
    "garbage like a comment": b"#\xff",
}


@pytest.mark.parametrize("torn_end", TORN_ENDS.values(), ids=TORN_ENDS)
def test_a_torn_end_is_set_aside_and_every_whole_command_is_kept(data_dir, torn_end):
    whole, remarks = (data_dir / NEWEST).read_bytes(), []
    (data_dir / NEWEST).write_bytes(whole + torn_end)
    with valkey_on(data_dir, remarks.append) as connection:
        assert (data_dir / NEWEST).read_bytes() == whole
        connection.call("RPUSH", "list", "after")
    with valkey_on(data_dir, remarks.append) as connection:
        assert connection.call("LRANGE", "list", 0, -1) == [*ITEMS, b"after"]
    (copy,), (remark,) = data_dir.glob("torn-end-*"), remarks
    assert copy.read_bytes() == torn_end and str(copy) in remark


DAMAGES = {
    "zeros": (NEWEST, lambda content: content[:30] + bytes(20) + content[50:]),
    "a length past the end": (NEWEST, lambda content: content.replace(b"$3\r\none", b"$999\r\n")),
    "a command's name": (NEWEST, lambda content: content.replace(b"RPUSH", b"RPUSX", 1)),
    "a torn end too": (NEWEST, lambda content: b"?" + content[1:] + PUSH[:9]),
    "a short base": (BASE, lambda content: content[:-15]),
    "a changed base": (BASE, lambda content: content.replace(b"list", b"lisp")),
    "a base of zeros": (BASE, lambda content: bytes(len(content))),
    "the manifest": (MANIFEST, lambda content: bytes(len(content))),
    "a missing file": (MANIFEST, lambda content: content.replace(b"2.incr", b"3.incr")),
}


@pytest.mark.parametrize(("name", "damage"), DAMAGES.values(), ids=DAMAGES)
def test_other_damage_is_named_and_left_as_it_is(data_dir, name, damage):
    damaged = damage((data_dir / name).read_bytes())
    (data_dir / name).write_bytes(damaged)
    with pytest.raises(UnavailableError, match=r"damaged.*Move") as stop, valkey_on(data_dir):
        pass
    assert str(data_dir / "appendonlydir") in str(stop.value)
    assert (data_dir / name).read_bytes() == damaged
    (data_dir / "appendonlydir").rename(data_dir / "moved")
    with valkey_on(data_dir) as connection:
        assert connection.call("DBSIZE") == 0
