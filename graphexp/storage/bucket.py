"""Objects in an S3 bucket, with the methods of `Path` that make sense for them."""

import random
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from graphexp.storage.s3_client import (
    MAX_CONNECTIONS,
    BucketError,
    ChangedMeanwhileError,
    calling_s3,
)

_FILES_AT_ONCE = 8
_UPDATE_ATTEMPTS = 20
_TAG_OF_NO_OBJECT = '"00000000000000000000000000000000"'
_LONGEST_PAUSE_SECONDS = 0.2


class StoredObject(NamedTuple):
    path: "BucketPath"
    modified: float
    """In Unix seconds."""


@dataclass(frozen=True, order=True)
class BucketPath:
    """An object, or the "folder" of all objects whose keys begin with this one and a slash."""

    bucket: str
    key: str

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.key}"

    def __truediv__(self, name: str) -> "BucketPath":
        return BucketPath(self.bucket, self._prefix + name)

    @property
    def name(self) -> str:
        return PurePosixPath(self.key).name

    @property
    def stem(self) -> str:
        return PurePosixPath(self.key).stem

    @property
    def _prefix(self) -> str:
        return f"{self.key}/" if self.key else ""

    def version(self) -> str | None:
        """A tag that changes with the object's content. None if there is no such object."""
        if not self.key:
            return None
        try:
            with calling_s3(str(self)) as client:
                return client.head_object(Bucket=self.bucket, Key=self.key)["ETag"]
        except FileNotFoundError:
            return None

    def is_file(self) -> bool:
        return self.version() is not None

    def objects(self) -> Iterator[StoredObject]:
        """Yield the objects in this folder, at any depth."""
        with calling_s3(str(self)) as client:
            pages = client.get_paginator("list_objects_v2")
            for page in pages.paginate(Bucket=self.bucket, Prefix=self._prefix):
                for listed in page.get("Contents", []):
                    if not listed["Key"].endswith("/"):  # Consoles store a folder as such a key.
                        path = BucketPath(self.bucket, listed["Key"])
                        yield StoredObject(path, listed["LastModified"].timestamp())

    def name_within(self, folder: "BucketPath") -> str:
        """The rest of the key, after that of a folder that holds this object."""
        return self.key.removeprefix(folder._prefix)

    def read_bytes(self) -> bytes:
        return self._read()[0]

    def write_bytes(self, content: bytes, **condition: Any) -> None:
        with calling_s3(str(self)) as client:
            client.put_object(Bucket=self.bucket, Key=self.key, Body=content, **condition)

    def unlink(self) -> None:
        with calling_s3(str(self)) as client:
            client.delete_object(Bucket=self.bucket, Key=self.key)

    def delete_old_versions(self, *, spared: tuple[str, ...], started_before: float) -> None:
        """Delete, at any depth, what versioning has kept, and the parts of unfinished uploads.

        Args:
            spared: The ends of the keys whose old versions stay.
            started_before: An upload that has started since then goes on.
        """
        folder: dict[str, Any] = {"Bucket": self.bucket, "Prefix": self._prefix}
        with calling_s3(str(self)) as client:
            old = [
                (version["Key"], version["VersionId"])
                for page in client.get_paginator("list_object_versions").paginate(**folder)
                for version in page.get("Versions", [])
                if not version["IsLatest"] and not version["Key"].endswith(spared)
            ]
            for key, version_id in old:
                client.delete_object(Bucket=self.bucket, Key=key, VersionId=version_id)
            for uploads in client.get_paginator("list_multipart_uploads").paginate(**folder):
                for each in uploads.get("Uploads", []):
                    if each["Initiated"].timestamp() < started_before:
                        client.abort_multipart_upload(
                            Bucket=self.bucket, Key=each["Key"], UploadId=each["UploadId"]
                        )

    def update(self, change: Callable[[bytes | None], bytes | None]) -> None:
        """Do what `update_file` does. If another writer comes between, start again."""
        for _ in range(_UPDATE_ATTEMPTS):
            try:
                content, version = self._read()
                changed, condition = change(content), {"IfMatch": version}
            except FileNotFoundError:
                changed, condition = change(None), {"IfNoneMatch": "*"}
            try:
                if changed is not None:
                    self.write_bytes(changed, **condition)
                return
            except (ChangedMeanwhileError, FileNotFoundError):
                time.sleep(random.uniform(0, _LONGEST_PAUSE_SECONDS))
        raise BucketError(f"Other programs keep changing {self}. Try again when they are done.")

    def check_conditional_writes(self) -> None:
        """Raise unless the server refuses writes whose conditions fail. It writes this object."""
        self.write_bytes(b"probe")
        for condition in ({"IfNoneMatch": "*"}, {"IfMatch": _TAG_OF_NO_OBJECT}):
            with suppress(ChangedMeanwhileError):
                self.write_bytes(b"probe", **condition)
                raise BucketError(
                    f"The server of {self} ignores conditional writes, so two writers could undo "
                    "each other's events. Upgrade it, or keep the store in a folder."
                )

    def _read(self) -> tuple[bytes, str]:
        with calling_s3(str(self)) as client:
            reply = client.get_object(Bucket=self.bucket, Key=self.key)
            return reply["Body"].read(), reply["ETag"]


def download(files: Mapping[BucketPath, Path]) -> None:
    """Copy each object to its local path."""
    _transfer(files, is_upload=False)


def upload(files: Mapping[BucketPath, Path]) -> None:
    """Copy each local path to its object."""
    _transfer(files, is_upload=True)


def _transfer(files: Mapping[BucketPath, Path], *, is_upload: bool) -> None:
    def copy(remote: BucketPath) -> None:
        with calling_s3(str(remote)) as client:
            from boto3.s3.transfer import TransferConfig

            config = TransferConfig(max_concurrency=MAX_CONNECTIONS // _FILES_AT_ONCE)
            if is_upload:
                with files[remote].open("rb") as stream:
                    client.upload_fileobj(stream, remote.bucket, remote.key, Config=config)
            else:
                with files[remote].open("wb") as out:
                    client.download_fileobj(remote.bucket, remote.key, out, Config=config)

    with ThreadPoolExecutor(_FILES_AT_ONCE) as pool:
        list(pool.map(copy, files))  # The first failure cancels the copies that still wait.
