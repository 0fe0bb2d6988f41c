"""Reads samples of version 1, which are in Redis until they expire there."""

import json

from graphexp.engine.audit.sampling import Stratum
from graphexp.runtime.job_queue.connection.blocking import RedisConnection, as_dict
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log.answers import UNRECORDED, Answer
from graphexp.runtime.live_log.samples import Item, Sample


def samples_in_redis(redis: RedisConnection, keys: Keys) -> list[Sample]:
    """Oldest first."""
    sample_ids = (redis.call("GET", keys.samples) or b"").decode().split()
    hashes = [redis.call("HGETALL", keys.sample(sample_id)) for sample_id in sample_ids]
    return [_parse(as_dict(stored)) for stored in hashes if stored]


def _parse(stored: dict[bytes, bytes]) -> Sample:
    fields = json.loads(stored.pop(b"sample"))
    del fields["version"]
    fields["strata"] = [Stratum(*stratum) for stratum in fields["strata"]]
    fields["items"] = [Item(*item) for item in fields["items"]]
    answers = []
    for place, answer in stored.items():
        choice, given_at = json.loads(answer)
        answers.append(Answer(int(place), choice, given_at, UNRECORDED))
    answers.sort(key=lambda answer: answer.given_at)
    sent_weights = any(answer.is_label for answer in answers)
    return Sample(
        **fields, known_through=fields["through"], answers=answers, sent_weights=sent_weights
    )
