"""The connection to S3, and its failures in words that say what to do.

boto3 finds the keys, the region and the endpoint as the AWS command line does. It is an extra, and
is loaded only when a URL is used.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING

from graphexp.errors import InputError, SnapshotError, quoted

if TYPE_CHECKING:
    from types_boto3_s3 import S3Client

MAX_CONNECTIONS = 32

_CONNECT_SECONDS = 5
_READ_SECONDS = 30
_ATTEMPTS = 3
_MISSING = ("404", "NoSuchKey")
_CHANGED = ("PreconditionFailed", "ConditionalRequestConflict")
_SET_KEYS = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"


class BucketError(SnapshotError):
    """S3 cannot be reached, or refuses a request."""


class RefusedError(BucketError):
    """S3 is well, but denies a request or lacks the feature. Waiting will not mend that."""


class ChangedMeanwhileError(Exception):
    """A conditional write found that someone else had written the object."""


@contextmanager
def calling_s3(url: str) -> Iterator["S3Client"]:
    """Give the client, for requests about `url`.

    Raises:
        FileNotFoundError: There is no such object.
        ChangedMeanwhileError: The condition of a write does not hold.
        BucketError: A request failed in any other way.
    """
    if find_spec("boto3") is None:
        raise InputError(
            f"{url} needs the s3 extra. In the project's folder, run: pip install '.[s3]'"
        )
    from boto3.exceptions import Boto3Error
    from botocore import exceptions

    settings = frozenset(item for item in os.environ.items() if item[0].startswith("AWS_"))
    try:
        yield _client_for(settings)
    except exceptions.ClientError as error:
        raise _refusal(url, error.response.get("Error", {}).get("Code", "")) from None
    except (exceptions.NoCredentialsError, exceptions.PartialCredentialsError):
        raise BucketError(f"There are no keys for {url}. {_SET_KEYS}.") from None
    except (exceptions.BotoCoreError, Boto3Error) as error:
        raise BucketError(
            f"Cannot reach {url}: {quoted(str(error), 300)}. Check the URL, the network and "
            "AWS_ENDPOINT_URL, and try again."
        ) from None


@cache
def _client_for(settings: frozenset[tuple[str, str]]) -> "S3Client":
    """boto3 reads the environment once. So that a change to it counts, it is the cache's key."""
    import boto3
    from botocore.config import Config

    config = Config(
        connect_timeout=_CONNECT_SECONDS,
        read_timeout=_READ_SECONDS,
        retries={"mode": "standard", "total_max_attempts": _ATTEMPTS},
        max_pool_connections=MAX_CONNECTIONS,
    )
    try:
        return boto3.Session().client("s3", config=config)
    except ValueError:  # Its text would repeat the endpoint, which may hold a password.
        raise BucketError(
            "AWS_ENDPOINT_URL or the region is not valid. Write them like https://HOST:PORT and "
            "eu-west-1."
        ) from None


def _refusal(url: str, code: str) -> Exception:
    if code in _MISSING:
        return FileNotFoundError(url)
    if code in _CHANGED:
        return ChangedMeanwhileError(url)
    if code == "NoSuchBucket":
        return BucketError(f"The bucket of {url} does not exist. Create it, or correct the URL.")
    if code == "NotImplemented":
        return RefusedError(
            f"The server of {url} lacks a feature, most likely conditional writes. Upgrade it, or "
            "keep the store in a folder."
        )
    if code.startswith("5") or code in ("InternalError", "ServiceUnavailable", "SlowDown"):
        return BucketError(f"The server of {url} is failing ({quoted(code)}). Try again.")
    return RefusedError(
        f"S3 refuses a request for {url} ({quoted(code)}). {_SET_KEYS}, for keys that may list, "
        "read and, to publish, write there."
    )
