"""One member of a consumer group, and the messages that it holds until they are committed."""

from dataclasses import dataclass

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from graphexp.errors import GraphExpError, PermissionDeniedError
from graphexp.kafka.brokers import Brokers, Report
from graphexp.kafka.settings import KafkaSettings

# After these, librdkafka joins the group again by itself. Most other errors mean that it cannot
# read on, or has skipped messages that it could not decode.
_PASSING_ERRORS = (
    KafkaError._MAX_POLL_EXCEEDED,
    KafkaError._TRANSPORT,
    KafkaError._TIMED_OUT,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.NOT_COORDINATOR,
)
_DENIALS = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED)


@dataclass(eq=False, slots=True)
class Held:
    """A message that has been read and is not yet committed."""

    message: Message
    partition: int
    offset: int
    is_ours: bool = True
    """False after a rebalance has taken its partition. The next owner then reads it again."""


class Subscription:
    def __init__(self, brokers: Brokers, settings: KafkaSettings, report: Report) -> None:
        self._topic, self._group, self._report = settings.topic, settings.group, report
        self._held: list[Held] = []
        self._is_assigned = False
        self._partitions: set[int] = set()
        self._paused: set[int] = set()
        self._unfinished: set[int] = set()  # Our partitions whose end we have not reached.
        self._uncommitted: dict[int, int] = {}  # By partition, the offset to commit.
        self._consumer = brokers.new_client(Consumer, settings.for_consumer())

    def join(self) -> None:
        self._consumer.subscribe(
            [self._topic], on_assign=self._on_assign, on_revoke=self._on_revoke
        )

    def close(self) -> None:
        """Leave the group, so that the others need not wait for us. This commits nothing."""
        self._consumer.close()

    @property
    def is_at_end(self) -> bool:
        """Whether every message of our partitions has been read, and is committed."""
        return self._is_assigned and not (self._unfinished or self._held or self._uncommitted)

    def take(self, most: int, seconds: float) -> list[Held]:
        """The oldest messages that are not committed. With none, it waits `seconds` for one."""
        self._resume(self._paused)
        while len(self._held) < most and self._poll(0 if self._held else seconds):
            pass
        return self._held[:most]

    def stay_in_group(self) -> None:
        """Poll without reading on. Call it often while waiting, or the group will drop us."""
        to_pause = [
            each for each in self._consumer.assignment() if each.partition not in self._paused
        ]
        if to_pause:
            self._consumer.pause(to_pause)
            self._paused.update(each.partition for each in to_pause)
        self._poll(0)

    def commit(self, finished: list[Held]) -> None:
        """Commit the messages that `take` gave, and any whose commit has failed before."""
        has_failed_before = bool(self._uncommitted)
        done = {held for held in finished if held.is_ours}
        self._held = [held for held in self._held if held not in done]
        self._uncommitted |= {held.partition: held.offset + 1 for held in finished if held.is_ours}
        if not self._uncommitted:
            return
        offsets = [TopicPartition(self._topic, *entry) for entry in self._uncommitted.items()]
        try:
            results = self._consumer.commit(offsets=offsets, asynchronous=False)
            errors = [result.error for result in results if result.error is not None]
        except KafkaException as error:
            errors = [error.args[0]]
        if not errors:
            self._uncommitted.clear()
            return
        self._refuse_if_denied(errors[0])
        if not has_failed_before:
            self._report(
                f"The offsets are not committed yet ({errors[0].str()}). Their messages may be "
                "read again, which is safe."
            )

    def _poll(self, seconds: float) -> bool:
        """Hold the next message. Returns whether anything came."""
        message = self._consumer.poll(seconds)
        if message is None:
            return False
        error, partition, offset = message.error(), message.partition(), message.offset()
        if error is None:
            assert partition is not None and offset is not None
            self._held.append(Held(message, partition, offset))
            self._unfinished.add(partition)
        elif error.code() == KafkaError._PARTITION_EOF:
            self._unfinished -= {partition}
        elif error.code() in _PASSING_ERRORS:
            self._report(f"Kafka: {error.str()}. Trying again.")
        else:
            self._refuse_if_denied(error)
            raise GraphExpError(
                f"Cannot read on in the topic {self._topic} ({error.str()}). Check the topic and "
                "--kafka-config, and start again: no event is lost."
            )
        return True

    def _refuse_if_denied(self, error: KafkaError) -> None:
        if error.code() in _DENIALS:
            raise PermissionDeniedError(
                f"Kafka refuses access ({error.str()}). Allow this user to read the topic "
                f"{self._topic} and the group {self._group}."
            )

    def _resume(self, partitions: set[int]) -> None:
        if partitions:
            self._consumer.resume([TopicPartition(self._topic, each) for each in partitions])
            self._paused = self._paused - partitions

    def _on_assign(self, _: Consumer, assigned: list[TopicPartition]) -> None:
        self._is_assigned = True
        partitions = sorted(each.partition for each in assigned)
        self._partitions.update(partitions)
        self._unfinished.update(partitions)
        if partitions:
            self._report(f"Reading {self._topic}, partitions {', '.join(map(str, partitions))}.")

    def _on_revoke(self, _: Consumer, revoked: list[TopicPartition]) -> None:
        """Also called for partitions that are lost, as when the group has dropped us."""
        partitions = {each.partition for each in revoked}
        self._partitions -= partitions
        self._is_assigned = bool(self._partitions)  # If all are taken, a new share is to come.
        # librdkafka would keep them paused if they came back to us.
        self._resume(self._paused & partitions)
        self._unfinished -= partitions
        for partition in partitions:
            self._uncommitted.pop(partition, None)
        for held in self._held:
            held.is_ours = held.partition not in partitions
        self._held = [held for held in self._held if held.is_ours]
