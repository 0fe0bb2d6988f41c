"""What `graphexp ingest` does with a Kafka topic: relay it until stopped, and print the result."""

import json
from dataclasses import asdict
from importlib.util import find_spec

from graphexp.cli.output import remark, show
from graphexp.cli.stopping import stop_requests
from graphexp.client import Client
from graphexp.common.formatting import printable
from graphexp.errors import InputError
from graphexp.kafka.settings import KafkaSettings
from graphexp.outputs.terminal.live import receipt_line


def ingest_topic(
    client: Client, settings: KafkaSettings, *, until_end: bool, as_json: bool
) -> bool:
    """Returns whether the run has failed, which one that is meant to be stopped never has."""
    if find_spec("confluent_kafka") is None:
        raise InputError(
            "--kafka needs the package confluent-kafka. Install it with: pip install '.[kafka]'"
        )
    from graphexp.kafka.relay import Relay

    with stop_requests() as should_stop:
        relay = Relay(client, settings, lambda text: remark(printable(text)), should_stop)
        relay.run(until_end=until_end)
    totals = relay.totals
    if as_json:
        show(json.dumps(asdict(totals)))
    else:
        show(receipt_line(totals.accepted, totals.repeated, totals.set_aside, totals.position))
    return until_end and totals.set_aside > 0
