"""Reads a password or a list of tokens from a file."""

import codecs
from pathlib import Path

from graphexp.errors import InputError


def read_secret(path: Path) -> str:
    """The file's text without the white space round it."""
    try:
        data = path.read_bytes()
        # PowerShell writes UTF-16.
        is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        secret = data.decode("utf-16" if is_utf16 else "utf-8-sig").strip()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    if not secret:
        raise InputError(f"{path} is empty. Put the secret in it, or leave out its flag.")
    return secret
