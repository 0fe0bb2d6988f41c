"""A made-up account that has left traces everywhere, and a search for them that knows no format."""

import io
from contextlib import closing
from functools import cache
from pathlib import Path

import polars as pl

import graphexp
from graphexp import Decision, Label, NewReview, Reinstatement, Removal, Score
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.storage.s3_client import calling_s3
from tests.support.detectors import labelled_reviews

MARK = "zqx"
"""Every id that must go has this in it, and no other id does."""
ACCOUNT, NAMELESS = f"{MARK}-account", f"anonymous:{MARK}-by-nobody"
OWN_DEVICE, SHARED_DEVICE = f"{MARK}-phone", "family-tablet"
TIME = 1.7e9
QUOTING = Decision(
    target_id="housemate", kind="reviewer", spam=True, reason=f"Lives with {ACCOUNT}.", time=TIME
)


@cache
def export():
    """The account has 12 reviews, and one by nobody goes with it. A housemate shares a device."""
    table = labelled_reviews(300).select(
        "review_id", "reviewer_id", "product_id", "rating", "time", "label"
    )
    rows = [
        (f"{MARK}-built{n}", ACCOUNT, OWN_DEVICE if n % 2 else SHARED_DEVICE) for n in range(12)
    ]
    rows += [(f"{MARK}-by-nobody", "Anonymous", None), ("by-housemate", "housemate", SHARED_DEVICE)]
    ids = pl.DataFrame(rows, ["review_id", "reviewer_id", "device"], orient="row")
    own = table[: len(rows)].with_columns(*ids, label=pl.lit("spam"))
    name = pl.when(reviewer_id=ACCOUNT).then(pl.lit(f"Ms {MARK}")).otherwise(pl.lit("other"))
    replies = pl.when(review_id="by-housemate").then(pl.lit(f"{MARK}-built4"))
    return pl.concat([table, own], how="diagonal").with_columns(name=name, replies_to=replies)


def build(table, out, **options):
    options |= {"links": {"device": "device"}, "not_anonymous": [ACCOUNT]}
    return graphexp.build_reviews(table, out=out, store=True, rating_scale=(1, 5), **options)


def review(review_id, reviewer_id, **links):
    product_id = export()["product_id"][0]
    return NewReview(
        review_id=review_id,
        reviewer_id=reviewer_id,
        product_id=product_id,
        rating=5,
        time=TIME,
        links=links,
    )


def events_about_account():
    """Every kind of event. It leaves the account 15 reviews, of which two are removed."""
    return [
        Label(review_id=f"{MARK}-sent0", spam=True),
        *(review(f"{MARK}-sent{n}", ACCOUNT, device=OWN_DEVICE) for n in range(3)),
        Score(review_id=f"{MARK}-sent0", detector="v7", score=0.9),
        Decision(target_id=f"{MARK}-built0", spam=True, reason=f"Says {MARK}", time=TIME),
        Decision(target_id=ACCOUNT, kind="reviewer", spam=True, reason=f"Is {MARK}", time=TIME),
        Decision(target_id=OWN_DEVICE, kind="device", spam=True, time=TIME),
        *(Removal(review_id=f"{MARK}-{each}") for each in ("built1", "built2", "sent1")),
        Reinstatement(review_id=f"{MARK}-built2"),
    ]


def marked_files(*folders):
    files = (path for folder in folders for path in Path(folder).rglob("*") if path.is_file())
    return [str(path) for path in files if _is_marked(path.name, path.read_bytes)]


def marked_objects(bucket):
    """Old versions too."""
    with calling_s3(str(bucket)) as s3:

        def is_marked(version):
            named = {"Bucket": bucket.bucket, "Key": version["Key"]}
            content = s3.get_object(**named, VersionId=version["VersionId"])["Body"]
            return _is_marked(version["Key"], content.read)

        pages = s3.get_paginator("list_object_versions").paginate(Bucket=bucket.bucket)
        return [each["Key"] for page in pages for each in page["Versions"] if is_marked(each)]


def marked_keys(url):
    """A key's dump also has the entries that its stream has deleted. It must not be compressed."""
    with closing(RedisConnection(RedisAddress(url))) as redis:
        assert redis.call("CONFIG", "GET", "rdbcompression")[1] == b"no"
        dumps = {key: redis.call("DUMP", key) or b"" for key in redis.call("KEYS", "*")}
    return [key.decode() for key, dump in dumps.items() if MARK.encode() in key + dump]


def _is_marked(name, read):
    try:
        content = read()
    except FileNotFoundError:  # It was a running process's draft.
        return False
    if name.endswith(".parquet"):
        content += pl.read_parquet(io.BytesIO(content)).write_json().encode()
    return MARK.encode() in name.encode() + content
