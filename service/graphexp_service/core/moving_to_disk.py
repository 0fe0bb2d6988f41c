"""Writes to disk the reports and the samples that earlier formats kept only in Redis.

A service does this when it starts, before they expire there. Each step is safe to repeat.
"""

import logging

from graphexp.errors import SnapshotError
from graphexp.runtime import migrations
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.audits.audit_reports import Reports
from graphexp.runtime.job_queue.audits.audit_store import AuditStore
from graphexp.runtime.job_queue.connection.blocking import RedisConnection, as_dict
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.labelling.sample_store import SampleStore
from graphexp.v1 import audit_pb2 as pb


def move_samples(redis: RedisConnection, keys: Keys, store: SampleStore) -> None:
    for sample_id in (redis.call("GET", keys.samples) or b"").decode().split():
        if stored := redis.call("HGETALL", keys.sample(sample_id)):
            store.take_over(migrations.sample_from_redis(as_dict(stored)))


def move_reports(queue: AuditStore, reports: Reports) -> None:
    failure = None
    for audit_id in queue.all_ids():
        try:
            record = queue.find(audit_id)
            if record and record.state == "SUCCEEDED" and not reports.find(audit_id):
                reports.keep(record, pb.AuditReport.FromString(record.report))
                log(logging.INFO, "report moved to disk", audit_id=audit_id)
        except SnapshotError as error:  # One damaged file must not hold up the others.
            failure = error
    if failure:
        raise failure
