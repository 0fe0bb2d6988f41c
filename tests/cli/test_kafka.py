"""`graphexp ingest --kafka`, between a real broker and a live stack."""

import json
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from graphexp import Client, Removal
from graphexp.cli.ingest import ingest
from graphexp.errors import GraphExpError, InputError, UnavailableError
from graphexp.kafka.relay import Relay
from graphexp.kafka.settings import kafka_settings
from tests.support.broker import running_broker
from tests.support.commands import invoke, read_until, started
from tests.support.live import World
from tests.support.servers import running
from tests.support.tools import eventually, free_port

# Tansu makes a new member wait for half of its session timeout, which is 45 seconds by default.
QUICK_SETTINGS = """
session.timeout.ms=2000
heartbeat.interval.ms=200
max.poll.interval.ms=2000
fetch.wait.max.ms=50
"""


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kafka")
    World(0).build(folder / "store", store=True)
    with running(folder / "store", folder, live=True, worker_count=1, port=free_port()) as stack:
        yield stack


@pytest.fixture(scope="module")
def broker():
    with running_broker() as broker:
        yield broker


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "kafka.properties"
    path.write_text(QUICK_SETTINGS)
    return path


@pytest.fixture
def flags(stack, broker, config):
    """The flags that read a topic, in a group of the same name."""

    def flags(topic):
        source = "--kafka", broker.address, "--topic", topic, "--group", topic
        return "--server", stack.address, "--kafka-config", config, "--json", *source

    return flags


def review(review_id, prior=0.5):
    ids = {"review_id": review_id, "reviewer_id": 12, "product_id": "p1"}
    return json.dumps({"type": "review", **ids, "prior": prior}).encode()


def counts(stdout):
    totals = json.loads(stdout)
    return totals["accepted"], totals["repeated"], totals["set_aside"]


def test_events_arrive_bad_messages_are_set_aside_and_a_second_run_resumes(stack, broker, flags):
    broker.create_topic("mixed", partitions=2)
    label = b'{"type": "label", "review_id": 1, "spam": true}'
    broker.produce("mixed", review(1), label, review(1), review(2))
    bad = [b"\xff{", None, review(3, prior=7), b"x" * 1_000_000]
    broker.produce("mixed", *bad, review(4), partition=1, key=b"k", headers=[("trace", b"t")])

    first = invoke(ingest, *flags("mixed"), "--until-end")
    assert (first.exit_code, counts(first.stdout)) == (1, (4, 1, 4))
    assert "Set aside in mixed.dead-letters: partition 1, offset 0" in first.stderr
    assert broker.committed("mixed", "mixed", partitions=2) == [4, 5]

    letters = broker.messages("mixed.dead-letters")
    assert [letter.value() for letter in letters] == [*bad[:3], b"x" * 1024]
    reasons = [b"not UTF-8", b"tombstone", b"prior is 7", b"not valid JSON"]
    for offset, (letter, reason) in enumerate(zip(letters, reasons, strict=True)):
        headers = dict(letter.headers())
        assert reason in headers["graphexp-reason"] and letter.key() == b"k"
        source = [headers[f"graphexp-{name}"] for name in ("topic", "partition", "offset")]
        assert source == [b"mixed", b"1", b"%d" % offset]
    assert dict(letters[0].headers())["trace"] == b"t"
    assert dict(letters[3].headers())["graphexp-cut-from-bytes"] == b"1000000"

    broker.produce("mixed", b'{"type": "removal", "review_id": 2}')
    second = invoke(ingest, *flags("mixed"), "--until-end")
    assert (second.exit_code, counts(second.stdout)) == (0, (1, 0, 0))
    with Client(stack.address) as client:
        assert client.ingest(Removal(review_id="2")).repeated == 1
        assert client.explain("4").target_id == "4"


def test_a_bad_message_that_cannot_be_set_aside_is_not_committed(broker, flags, config):
    broker.create_topic("stuck")
    broker.produce("stuck", b"x" * 2000)
    config.write_text(QUICK_SETTINGS + "message.max.bytes=1000")  # Even a cut copy is larger.
    with pytest.raises(GraphExpError, match="Cannot set a bad message aside"):
        invoke(ingest, *flags("stuck"), "--until-end")
    assert broker.committed("stuck", "stuck") == [None]


def test_nothing_is_committed_during_an_outage_and_sigterm_ends_it_cleanly(stack, broker, flags):
    broker.create_topic("outage")
    broker.produce("outage", review("o1"))
    with started("ingest", *flags("outage")) as process:
        eventually(lambda: broker.committed("outage", "outage") == [1])
        stack.service.wait_or_kill(0)
        try:
            broker.produce("outage", review("o2"), review("o3"))
            read_until(process.stderr, "Waiting for the service; no event is dropped")
            broker.produce("outage", review("o4"))
            assert broker.committed("outage", "outage") == [1]
        finally:
            stack.service.start()
            assert stack.service.read_announcement()
        eventually(lambda: broker.committed("outage", "outage") == [4])
        process.terminate()
        assert process.wait() == 0
        assert counts(process.stdout.read()) == (4, 0, 0)


class Member:
    """A relay in a thread, which shows what it has reported and how often it has looked up."""

    def __init__(self, client, settings):
        self.remarks, self.turns, self.must_stop = [], 0, False
        self.relay = Relay(client, settings, self.remarks.append, self._should_stop)

    def _should_stop(self):
        self.turns += 1
        return self.must_stop

    def assignments(self):
        return [text for text in self.remarks if text.startswith("Reading")]


@contextmanager
def member_of(stack, settings):
    with Client(stack.address, retry_for=0) as client, ThreadPoolExecutor(1) as thread:
        member = Member(client, settings)
        result = thread.submit(member.relay.run)
        try:
            yield member
        finally:
            member.must_stop = True
            result.result()


def test_a_member_that_waits_stays_in_its_group_and_a_rebalance_loses_nothing(
    stack, broker, config
):
    broker.create_topic("shared", partitions=2)
    settings = kafka_settings(broker.address, "shared", group="shared", config_file=config)
    with member_of(stack, settings) as first:
        eventually(first.assignments)
        stack.service.send_signal(signal.SIGSTOP)
        try:
            for partition in (0, 1):
                reviews = [review(f"s{partition}-{number}") for number in range(5)]
                broker.produce("shared", *reviews, partition=partition)
            # A turn takes at least 0.2 seconds, so these outlast max.poll.interval.ms.
            last_turn = first.turns + 14
            eventually(lambda: first.turns > last_turn)
            assert len(first.assignments()) == 1
            assert not any("poll" in text.lower() for text in first.remarks)
            # A member that reads nothing makes the group rebalance while the first holds a batch.
            with broker.idle_member("shared", "shared"):
                eventually(lambda: len(first.assignments()) > 1)
            assert broker.committed("shared", "shared", partitions=2) == [None, None]
        finally:
            stack.service.send_signal(signal.SIGCONT)
        eventually(lambda: broker.committed("shared", "shared", partitions=2) == [5, 5])
    assert first.relay.totals.accepted == 10


def test_a_missing_topic_wrong_settings_and_absent_brokers_are_named(stack, flags, config):
    with pytest.raises(InputError, match=r"Cannot read the topic absent .*Unknown topic"):
        invoke(ingest, *flags("absent"))
    config.write_text("sasl.jaas.config=secret")
    with pytest.raises(InputError, match="librdkafka refuses its settings") as refusal:
        invoke(ingest, *flags("absent"))
    assert "secret" not in str(refusal.value)
    nowhere = f"127.0.0.1:{free_port()}"
    with pytest.raises(
        UnavailableError, match=f"Cannot reach a Kafka broker at {nowhere}.*refused"
    ):
        invoke(ingest, "--server", stack.address, "--kafka", nowhere, "--topic", "t")


def test_without_the_extra_the_error_says_how_to_install_it(flags, monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    with pytest.raises(InputError, match=r"pip install '\.\[kafka\]'"):
        invoke(ingest, *flags("any"))
