"""`graphexp ingest --kafka`, between a real broker and a live stack."""

import json
import re
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from graphexp import Client, Removal
from graphexp.cli.ingest import ingest
from graphexp.errors import GraphExpError, InputError, PositionError, UnavailableError
from graphexp.kafka.relay import Relay
from graphexp.kafka.settings import kafka_settings
from tests.support.broker import mock_cluster, running_broker
from tests.support.commands import invoke, read_until, started
from tests.support.live import World
from tests.support.messages import mentions
from tests.support.servers import running, stopped
from tests.support.tools import eventually, free_port

# Tansu makes a new member wait for half of its session timeout, which is 45 seconds by default.
QUICK_SETTINGS = """
session.timeout.ms=2000
heartbeat.interval.ms=200
max.poll.interval.ms=2000
fetch.wait.max.ms=50
"""
INCREMENTAL = {"group.protocol": "consumer"}
# The mock cluster waits 3 seconds for the members of a new group, so a session must be longer.
COOPERATIVE = {
    "partition.assignment.strategy": "cooperative-sticky",
    "session.timeout.ms": 4000,
    "heartbeat.interval.ms": 200,
}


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


@pytest.fixture(scope="module")
def cluster():
    with mock_cluster() as cluster:
        cluster.produce("bad", b"This makes the topic for bad messages.")
        yield cluster


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "kafka.properties"
    path.write_text(QUICK_SETTINGS)
    return path


@pytest.fixture
def flags(stack, broker, config):
    """The flags that read a topic, in a group of the same name."""

    def flags(topic, broker=broker):
        source = "--kafka", broker.address, "--topic", topic, "--group", topic
        return "--server", stack.address, "--kafka-config", config, "--json", *source

    return flags


@pytest.fixture
def mock_flags(flags, cluster):
    return lambda topic: (*flags(topic, cluster), "--dead-letter-topic", "bad", "--until-end")


def mock_settings(cluster, topic, config):
    names = {"group": topic, "dead_letter_topic": "bad"}
    return kafka_settings(cluster.address, topic, config_file=config, **names)


def write_settings(config, membership):
    settings = membership | {"fetch.wait.max.ms": 50}
    config.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))


def review(review_id, prior=0.5):
    ids = {"review_id": review_id, "reviewer_id": 12, "product_id": "p1"}
    return json.dumps({"type": "review", **ids, "prior": prior}).encode()


def counts(stdout):
    totals = json.loads(stdout)
    return totals["accepted"], totals["repeated"], totals["set_aside"]


def test_reviews_by_nobody_each_get_an_account(client, cluster, mock_flags, config):
    write_settings(config, INCREMENTAL)
    by_nobody = [review(f"n{n}").replace(b": 12,", b': "Anonymous",') for n in range(3)]
    cluster.produce("nobody", *by_nobody)
    assert counts(invoke(ingest, *mock_flags("nobody")).stdout) == (3, 0, 0)
    client.ingest([])  # From now on, its answers reflect those events.
    assert client.explain("anonymous:n2", kind="reviewer").trees


def test_a_reviews_own_score_follows_it_unless_it_is_rejected(client, cluster, mock_flags, config):
    write_settings(config, INCREMENTAL)

    def scored(review_id, prior, score):
        return json.dumps(json.loads(review(review_id, prior)) | {"detector_score": score}).encode()

    later = b'{"type": "score", "review_id": "s2", "detector": "own", "score": 4}'
    cluster.produce(
        "scored", scored("s1", 0.5, 1), scored("s1", 0.9, 2), scored("s2", 0.5, 3), later
    )
    assert counts(invoke(ingest, *mock_flags("scored")).stdout) == (5, 0, 1)
    client.ingest([])
    assert [client.explain(each).scores[0].score for each in ("s1", "s2")] == [1, 4]


def test_events_arrive_bad_messages_are_set_aside_and_a_second_run_resumes(stack, broker, flags):
    broker.create_topic("mixed", partitions=2)
    label = b'{"type": "label", "review_id": 1, "spam": true}'
    broker.produce("mixed", review(1), label, review(1), review(2))
    bad = [b"\xff{", None, review(3, prior=7), b"x" * 1_000_000]
    broker.produce("mixed", *bad, review(4), partition=1, key=b"k", headers=[("trace", b"t")])

    first = invoke(ingest, *flags("mixed"), "--until-end")
    assert (first.exit_code, counts(first.stdout)) == (1, (4, 1, 4))
    assert mentions(first.stderr, "mixed.dead-letters", "partition 1", "offset 0")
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
    with pytest.raises(GraphExpError, match=r"Cannot set .* aside"):
        invoke(ingest, *flags("stuck"), "--until-end")
    assert broker.committed("stuck", "stuck") == [0]


def test_nothing_is_committed_during_an_outage_and_sigterm_ends_it_cleanly(stack, broker, flags):
    broker.create_topic("outage")
    broker.produce("outage", review("o1"))
    with started("ingest", *flags("outage")) as process:
        eventually(lambda: broker.committed("outage", "outage") == [1])
        stack.service.wait_or_kill(0)
        try:
            broker.produce("outage", review("o2"), review("o3"))
            read_until(process.stderr, "Waiting for the service")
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
def member_of(stack, settings, **options):
    with Client(stack.address, retry_for=0) as client, ThreadPoolExecutor(1) as thread:
        member = Member(client, settings)
        member.result = thread.submit(member.relay.run, **options)
        try:
            yield member
        finally:
            member.must_stop = True
            member.result.result()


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
            assert broker.committed("shared", "shared", partitions=2) == [0, 0]
        finally:
            stack.service.send_signal(signal.SIGCONT)
        eventually(lambda: broker.committed("shared", "shared", partitions=2) == [5, 5])
    assert first.relay.totals.accepted == 10


def test_offsets_that_left_the_topic_stop_the_reader_until_that_loss_is_accepted(
    cluster, mock_flags, config
):
    write_settings(config, INCREMENTAL | {"auto.offset.reset": "earliest"})
    words = mock_flags("losses")
    cluster.produce("losses", review("g1"), review("g2"))
    assert counts(invoke(ingest, *words).stdout) == (2, 0, 0)

    # The group has never had a message of partition 1.
    oldest = [cluster.expire("losses", partition) for partition in (0, 1)]
    cluster.produce("losses", review("g3"))
    for wrong_remedy in ([], ["--accept-loss", "0:1,1:2"]):
        with pytest.raises(PositionError) as stop:
            invoke(ingest, *words, *wrong_remedy)
        assert f"Partition 0 lost {oldest[0] - 2} messages" in str(stop.value)
        assert f"Partition 1 lost {oldest[1]} messages" in str(stop.value)
        assert cluster.committed("losses", "losses", partitions=2) == [2, 0]

    remedy = re.search(r"--accept-loss \S+", str(stop.value))[0].split()
    accepted, repeated, _ = counts(invoke(ingest, *words, *remedy).stdout)
    assert accepted + repeated == (11 - oldest[0]) + (8 - oldest[1])
    assert cluster.committed("losses", "losses", partitions=2) == [11, 8]

    cluster.expire("losses")
    with pytest.raises(PositionError, match="--accept-loss 0:11 "):
        invoke(ingest, *words, *remedy)


def test_an_offset_past_the_end_is_a_loss_too(cluster, mock_flags, config):
    write_settings(config, INCREMENTAL)
    words = mock_flags("anew")
    cluster.produce("anew", review("a1"))
    cluster.commit("anew", "anew", {0: 9})
    with pytest.raises(PositionError, match=r"past the end.*--accept-loss 0:9 "):
        invoke(ingest, *words)
    assert counts(invoke(ingest, *words, "--accept-loss", "0:9").stdout) == (1, 0, 0)


def test_a_new_group_starts_at_the_oldest_message_that_is_left(cluster, mock_flags, config):
    write_settings(config, INCREMENTAL)
    oldest = cluster.expire("old")
    result = invoke(ingest, *mock_flags("old"))
    assert sum(counts(result.stdout)) == 8 - oldest and f"offset {oldest}" in result.stderr


def test_a_loss_while_it_waits_stops_it_after_what_it_holds(stack, cluster, config):
    write_settings(config, INCREMENTAL)
    cluster.produce("overrun", review("w1"))
    settings = mock_settings(cluster, "overrun", config)
    with pytest.raises(PositionError) as stop, member_of(stack, settings) as member:
        eventually(lambda: cluster.committed("overrun", "overrun") == [1])
        with stopped(stack.service):
            cluster.produce("overrun", review("w2"))
            last_turn = member.turns + 3  # By then it has paused.
            eventually(lambda: member.turns > last_turn)
            oldest = cluster.expire("overrun")
        eventually(member.result.done)
    assert f"Partition 0 lost {oldest - 2} messages" in str(stop.value)
    assert member.relay.totals.accepted == 2 and cluster.committed("overrun", "overrun") == [2]


@pytest.mark.parametrize("membership", [INCREMENTAL, COOPERATIVE], ids=["consumer", "cooperative"])
def test_with_a_share_that_comes_in_steps_it_ends_only_when_every_partition_is_read(
    stack, cluster, config, membership
):
    write_settings(config, membership)
    topic = f"steps-{len(membership)}"
    for partition in range(4):
        cluster.produce(topic, review(f"{topic}-{partition}"), partition=partition)
    settings = mock_settings(cluster, topic, config)
    with ExitStack() as other_member:
        other = other_member.enter_context(cluster.idle_member(topic, topic, membership))
        with member_of(stack, settings, until_end=True) as member:

            def has_read_its_half():
                other.poll(0)
                return cluster.committed(topic, topic, partitions=4).count(1) == 2

            eventually(has_read_its_half)
            other_member.close()
            eventually(member.result.done)
    assert member.relay.totals.accepted == 4
    assert cluster.committed(topic, topic, partitions=4) == [1, 1, 1, 1]


def test_a_missing_topic_wrong_settings_and_absent_brokers_are_named(stack, flags, config):
    with pytest.raises(InputError, match=r"topic absent .*Unknown topic"):
        invoke(ingest, *flags("absent"))
    config.write_text("sasl.jaas.config=secret")
    with pytest.raises(InputError, match="librdkafka refuses its settings") as refusal:
        invoke(ingest, *flags("absent"))
    assert "secret" not in str(refusal.value)
    nowhere = f"127.0.0.1:{free_port()}"
    with pytest.raises(UnavailableError, match=f"Kafka .*{nowhere}.*refused"):
        invoke(ingest, "--server", stack.address, "--kafka", nowhere, "--topic", "t")


def test_without_the_extra_the_error_says_how_to_install_it(flags, monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    with pytest.raises(InputError, match=r"pip install '\.\[kafka\]'"):
        invoke(ingest, *flags("any"))
