"""The values of links, such as devices and addresses: which link nobody, and their keyed hash."""

import hmac
import re
from pathlib import Path

from graphexp.common.placeholders import Placeholders
from graphexp.errors import InputError

KEY_FILE_VARIABLE = "GRAPHEXP_LINK_KEY_FILE"
HASH_PREFIX = "hash:"
_HASH_DIGITS = 32
_HASHED = re.compile(f"{HASH_PREFIX}[0-9a-f]{{{_HASH_DIGITS}}}")

# Nothing but zeros and separators: 0.0.0.0, ::, 0, or an id that a phone blanks for privacy.
_ALL_ZERO = re.compile(r"(0x)?[0.:\-_/{} ]*")
_WORDS = (
    *("none", "null", "nil", "na", "n/a", "nan", "-1", "(none)", "(not set)", "not set", "<null>"),
    *("(unknown)", "missing", "redacted", "[redacted]", "unavailable", "not available"),
    # What a server logs in place of the client's address, and a phone in place of its own.
    *("127.0.0.1", "::1", "::ffff:127.0.0.1", "::ffff:0.0.0.0", "localhost", "255.255.255.255"),
    *("02:00:00:00:00:00", "ff:ff:ff:ff:ff:ff", "ffffffff-ffff-ffff-ffff-ffffffffffff"),
)
_PLACEHOLDERS = Placeholders(anonymous=_WORDS)


def links_nobody(value: str) -> bool:
    """Whether a trimmed value is empty or a placeholder, which would join unrelated accounts."""
    return _PLACEHOLDERS.is_nobody(value) or bool(_ALL_ZERO.fullmatch(value))


def link_id(value: str, key: bytes | None) -> str:
    """Return the id of a link's node: its trimmed value, or with a key that value's hash.

    A hash stays as it is, so that an id from an answer can be sent back. Snapshots hold these ids:
    the recipe must never change.
    """
    if key is None or is_hashed(value):
        return value
    return HASH_PREFIX + hmac.digest(key, value.encode(), "sha256").hex()[:_HASH_DIGITS]


def is_hashed(value: str) -> bool:
    return bool(_HASHED.fullmatch(value))


def checked_key(key: bytes | str) -> bytes:
    """Return a key without the white space round it, which an editor may add to its file."""
    stripped = (key.encode() if isinstance(key, str) else key).strip()
    if not stripped:
        raise InputError("The links' key is empty. Make one with `openssl rand -hex 32`.")
    return stripped


def read_key(path: Path | str | None) -> bytes | None:
    """Return the key in a --link-key-file, if one is given."""
    try:
        return checked_key(Path(path).read_bytes()) if path else None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check --link-key-file.") from None


def key_check(key: bytes) -> str:
    """Return what a snapshot keeps to tell its key from another, without giving it away."""
    return link_id("the key of the links", key).removeprefix(HASH_PREFIX)
