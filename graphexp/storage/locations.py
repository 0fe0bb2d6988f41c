"""What a local path and a path in a bucket have in common."""

import fcntl
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from graphexp.common.durable import replacing
from graphexp.errors import InputError
from graphexp.storage.bucket import BucketPath

Location: TypeAlias = Path | BucketPath
LocationLike: TypeAlias = str | os.PathLike[str] | BucketPath

LOCK_FILE = ".lock"

# Spark writes s3a://. A `Path` that was made of a URL has only one slash left.
_S3_URL = re.compile(r"s3a?://?(?P<bucket>[^/]*)/?(?P<key>.*)", re.IGNORECASE | re.DOTALL)
_ANY_URL = re.compile(r"(?P<scheme>[a-z][a-z0-9+]+)://", re.IGNORECASE)
_BUCKET_NAME = re.compile(r"[\w.-]+", re.ASCII)


def location_of(given: LocationLike) -> Location:
    """Read a path, or an `s3://BUCKET/KEY` URL."""
    if isinstance(given, BucketPath):
        return given
    text = os.fspath(given)
    # Neither message repeats the URL, since it may hold a password.
    if url := _S3_URL.fullmatch(text):
        if not _BUCKET_NAME.fullmatch(url["bucket"]):
            raise InputError(
                "An S3 URL has no valid bucket name. Write it as s3://BUCKET/PATH, and give the "
                "keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
            )
        return BucketPath(url["bucket"], url["key"].rstrip("/"))
    if url := _ANY_URL.match(text):
        raise InputError(
            f"{url['scheme']}:// URLs are not supported. Give a local path, or an s3:// URL."
        )
    return Path(text)


@contextmanager
def locked(folder: Location) -> Iterator[None]:
    """Wait for a local folder's lock, and hold it within the block. A bucket has no locks."""
    if isinstance(folder, BucketPath):
        yield
        return
    with (folder / LOCK_FILE).open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def update_file(path: Location, change: Callable[[bytes | None], bytes | None]) -> None:
    """Replace a file's content atomically, so that no other writer's update is lost.

    Args:
        path: The file. The caller holds the lock of its folder.
        change: Gets the content, or None if there is no file. Returns the new content, or None to
            leave it. In a bucket, it is called again if the file changes meanwhile.
    """
    if isinstance(path, BucketPath):
        path.update(change)
        return
    changed = change(path.read_bytes() if path.is_file() else None)
    if changed is not None:
        with replacing(path) as draft:
            draft.write_bytes(changed)
