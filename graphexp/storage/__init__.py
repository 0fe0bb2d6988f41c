"""Where tables and snapshot stores are kept: in a folder, or in an S3 bucket."""

from graphexp.storage.bucket import BucketPath
from graphexp.storage.locations import Location, LocationLike, location_of, locked, update_file
from graphexp.storage.s3_client import BucketError

__all__ = [
    "BucketError",
    "BucketPath",
    "Location",
    "LocationLike",
    "location_of",
    "locked",
    "update_file",
]
