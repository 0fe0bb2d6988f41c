"""The commands that each program sends to Redis."""

# Redis checks a command together with its arguments, so each has some. KEY is any of our keys.
_OF_BOTH = (
    "DEL KEY",
    "EVAL script 1 KEY",
    "EVALSHA digest 1 KEY",
    "EXISTS KEY",
    "EXPIRE KEY 1",
    "GET KEY",
    "HDEL KEY field",
    "HEXISTS KEY field",
    "HGET KEY field",
    "HGETALL KEY",
    "HSET KEY field value",
    "HSETNX KEY field value",
    "HVALS KEY",
    "SET KEY value",
    "TIME",
    "WAIT 1 1",
    "XADD KEY * field value",
    "XLEN KEY",
    "XRANGE KEY - +",
    "XREAD STREAMS KEY 0",
    "XTRIM KEY MINID 0",
    "ZRANGE KEY 0 1",
)
SERVICE_COMMANDS = (
    *_OF_BOTH,
    "BLMPOP 1 1 KEY LEFT",
    "HLEN KEY",
    "HMGET KEY field",
    "ZADD KEY 1 member",
)
WORKER_COMMANDS = (
    *_OF_BOTH,
    "GETRANGE KEY 0 1",
    "HINCRBY KEY field 1",
    "HKEYS KEY",
    "PEXPIRE KEY 1",
    "PTTL KEY",
    "RENAME KEY KEY",
    "RPUSH KEY item",
    "UNLINK KEY",
    "XACK KEY group 0",
    "XCLAIM KEY group worker 0 0",
    "XDEL KEY 0",
    "XGROUP CREATE KEY group 0",
    "XGROUP DELCONSUMER KEY group worker",
    "XINFO CONSUMERS KEY group",
    "XPENDING KEY group",
    "XREADGROUP GROUP group worker STREAMS KEY 0",
    "ZREM KEY member",
)
_WITH_SUBCOMMANDS = ("XGROUP", "XINFO")


def acl_name(command: str) -> str:
    """What an ACL rule calls one of the commands above."""
    words = command.split()
    return "|".join(words[:2] if words[0] in _WITH_SUBCOMMANDS else words[:1]).lower()
