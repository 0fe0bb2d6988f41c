"""Turns messages into JSON or protobuf's own bytes, and back.

The library would do this on the event loop, where a large JSON message holds up every other call.
So it passes the bytes through, and a large message is converted in a thread.
"""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from google.protobuf import json_format
from google.protobuf.message import DecodeError, Message

from graphexp.errors import InputError

T = TypeVar("T")

_LARGE_BYTES = 16 << 10
_MOST_REASON_LENGTH = 400  # A parser's reason may quote the whole request.


class PassThrough:
    """A codec of the Connect library that leaves the work to `decode` and `encode` below."""

    def __init__(self, name: str) -> None:
        self._name = name

    def name(self) -> str:
        return self._name

    def encode(self, message: bytes) -> bytes:
        return message

    def decode(self, data: bytes | bytearray, _message_class: Any) -> bytes:
        return bytes(data)


async def decode(body: bytes, message_class: type[Message], *, is_json: bool) -> Message:
    """A JSON field that the proto lacks is refused, since it is most likely a typing mistake."""
    try:
        if not is_json:
            return message_class.FromString(body)
        return await _convert(lambda: _from_json(body, message_class), len(body))
    except (DecodeError, json_format.ParseError, UnicodeError) as error:
        reason = " ".join(str(error).split())[:_MOST_REASON_LENGTH].removesuffix(".")
        raise InputError(
            f"The body is not a valid {message_class.DESCRIPTOR.name}: {reason}. "
            "Correct it by audit.proto."
        ) from None


async def encode(
    response: Message | bytes, message_class: type[Message], *, is_json: bool
) -> bytes:
    """An operation's response may be serialised already."""
    if not is_json:
        return response if isinstance(response, bytes) else response.SerializeToString()
    message = message_class.FromString(response) if isinstance(response, bytes) else response
    return await _convert(lambda: _to_json(message), message.ByteSize())


def _from_json(body: bytes, message_class: type[Message]) -> Message:
    text = body.decode("utf-8-sig").strip() or "{}"
    if not text.startswith("{"):  # The parser would take an empty list or text for an object.
        raise json_format.ParseError("it is not a JSON object")
    return json_format.Parse(text, message_class())


def _to_json(message: Message) -> bytes:
    """False and 0 are written too, so that a reader need not know that they can be absent."""
    text = json_format.MessageToJson(
        message, indent=None, ensure_ascii=False, always_print_fields_with_no_presence=True
    )
    return text.encode()


async def _convert(conversion: Callable[[], T], size: int) -> T:
    return await asyncio.to_thread(conversion) if size > _LARGE_BYTES else conversion()
