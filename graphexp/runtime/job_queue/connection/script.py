"""Lua scripts, kept as files in `lua/` and called with named keys and arguments.

A file declares what it needs in comment lines:

    -- include: leases        the files whose declarations and functions it builds on
    -- keys: stream           which it reads as `keys.stream`
    -- args: worker ids[]     which it reads as `args.worker` and `args.ids`

A name that ends in `[]` is a list. Of the keys, only the last may be one.

Redis does not undo a script that fails half way. So one that writes first checks that our user may
run each of its commands.
"""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import hiredis

from graphexp.runtime.job_queue.connection.commands import (
    SERVICE_COMMANDS,
    WORKER_COMMANDS,
    acl_name,
)

Argument = str | bytes | int | float
Command = Sequence[Argument]
NamedKeys = Mapping[str, str | Sequence[str]]
ArgumentValue = Argument | list[Any]
"""A single argument, or a list of them."""

_DECLARATION = re.compile(r"^-- (include|keys|args|flags): (.+)$", re.MULTILINE)
_LIST_MARK = "[]"
_CALL = re.compile(r"(?:redis\.call\(|call_unless\('\w+', )'(\w+)'(?:, '(\w+)')?")
_SAMPLES = {acl_name(command): command for command in SERVICE_COMMANDS + WORKER_COMMANDS}


def packed(command: Command) -> bytes:
    """The bytes that Redis reads. redis-py would first convert each argument in Python."""
    return hiredis.pack_command(tuple(command))  # type: ignore[arg-type]  # Its stub is wrong.


class Script:
    """A script that `RedisConnection.run` can run.

    Args:
        name: The file's name, without `.lua`.
        constants: Values that the script reads as Lua locals of the same names.
    """

    def __init__(self, name: str, **constants: str | int) -> None:
        self.name = name
        declared: dict[str, list[str]] = {"keys": [], "args": [], "flags": []}
        body = _read(name, declared)
        self._key_names = [key.removesuffix(_LIST_MARK) for key in declared["keys"]]
        self._argument_names = [arg.removesuffix(_LIST_MARK) for arg in declared["args"]]
        self._key_set, self._argument_set = set(self._key_names), set(self._argument_names)

        lines = [f"#!lua flags={','.join(declared['flags'])}"] if declared["flags"] else []
        lines += [f"local {key} = {json.dumps(value)}" for key, value in constants.items()]
        if "no-writes" not in declared["flags"]:
            lines += _permission_checks(body)
        lines += [_lua_file("calling"), *_bindings(declared["keys"], declared["args"]), body]
        self.source = "\n".join(lines)
        self.digest = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()

    def in_order(self, keys: NamedKeys, arguments: Mapping[str, ArgumentValue]) -> list[Argument]:
        """What follows the script in an EVAL command. A list argument starts with its length."""
        if keys.keys() != self._key_set or arguments.keys() != self._argument_set:
            raise TypeError(
                f"{self.name}.lua takes the keys {self._key_names} and the arguments "
                f"{self._argument_names}, not {list(keys)} and {list(arguments)}"
            )
        key_words: list[str] = []
        for name in self._key_names:
            key = keys[name]
            key_words += [key] if isinstance(key, str) else key
        words: list[Argument] = [len(key_words), *key_words]
        for name in self._argument_names:
            value = arguments[name]
            words += [len(value), *value] if isinstance(value, list) else [value]
        return words


def _lua_file(name: str) -> str:
    return (files("graphexp.runtime.job_queue") / "lua" / f"{name}.lua").read_text("utf-8")


def _read(name: str, declared: dict[str, list[str]]) -> str:
    """The file's code after that of its includes. Adds their declarations to `declared`."""
    text = _lua_file(name)
    included_code = []
    for what, names in _DECLARATION.findall(text):
        if what == "include":
            included_code += [_read(included, declared) for included in names.split()]
        else:
            declared[what] += names.split()
    return "\n".join([*included_code, text])


def _permission_checks(code: str) -> list[str]:
    """The Lua statements that end a script if it may not run one of the commands in `code`."""
    lines = []
    for name in sorted({acl_name(" ".join(words)) for words in _CALL.findall(code)}):
        words = ["KEYS[1]" if word == "KEY" else f"'{word}'" for word in _SAMPLES[name].split()]
        denial = f"redis.error_reply('NOPERM it may not run {name.upper()}')"
        lines.append(f"if not redis.acl_check_cmd({', '.join(words)}) then return {denial} end")
    return lines


def _bindings(keys: list[str], arguments: list[str]) -> list[str]:
    """The Lua statements that give each key and argument its name."""
    lines = []
    for position, key in enumerate(keys, start=1):
        value = f"keys_from({position})" if key.endswith(_LIST_MARK) else f"KEYS[{position}]"
        lines.append(f"keys.{key.removesuffix(_LIST_MARK)} = {value}")
    for argument in arguments:
        value = "next_list()" if argument.endswith(_LIST_MARK) else "next_argument()"
        lines.append(f"args.{argument.removesuffix(_LIST_MARK)} = {value}")
    return lines
