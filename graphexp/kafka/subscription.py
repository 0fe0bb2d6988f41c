"""One member of a consumer group, and the messages that it holds until they are committed."""

import time
from dataclasses import dataclass

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from graphexp.errors import GraphExpError, PermissionDeniedError, PositionError
from graphexp.kafka.brokers import Brokers, Report, cause_of
from graphexp.kafka.offsets import by_partition, loss_error, loss_text, read_offsets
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
_SECONDS_BETWEEN_LOOKS = 1.0  # At how far the whole group is.
_SECONDS_BETWEEN_REMINDERS = 30.0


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
        self._settings, self._topic, self._report = settings, settings.topic, report
        self._held: list[Held] = []
        self._has_joined = False
        self._paused: set[int] = set()
        self._unfinished: set[int] = set()  # Our partitions whose end we have not reached.
        self._read_to: dict[int, int] = {}  # By partition, the offset after what we have read.
        self._committed: dict[int, int] = {}
        self._has_commit_failed = False
        self._loss_cause: str | None = None  # Set once an offset is found to have left the topic.
        self._must_rejoin = False
        self._ends: dict[int, int] = {}  # Where the partitions ended at our first look.
        self._next_look_at = 0.0
        self._next_reminder_at = time.monotonic() + _SECONDS_BETWEEN_REMINDERS
        self._consumer = brokers.new_client(Consumer, settings.for_consumer())

    def join(self) -> None:
        self._consumer.subscribe(
            [self._topic], on_assign=self._on_assign, on_revoke=self._on_revoke
        )

    def close(self) -> None:
        """Leave the group, so that the others need not wait for us. This commits nothing."""
        self._consumer.close()

    def is_at_end(self) -> bool:
        """Whether the group has committed every message, in the partitions of other members too.

        Our share says too little: it can come in steps, and a dead member keeps its own a while.
        """
        is_share_read = self._has_joined and not (self._unfinished or self._held)
        if not is_share_read or time.monotonic() < self._next_look_at:
            return False
        self._next_look_at = time.monotonic() + _SECONDS_BETWEEN_LOOKS
        try:
            partitions = read_offsets(self._consumer, self._topic)
        except KafkaException as error:
            self._refuse_if_denied(error.args[0])
            self._remind(f"Cannot tell yet whether a message is left ({cause_of(error)}).")
            return False
        behind = []
        for each in partitions:
            end = min(each.end, self._ends.setdefault(each.partition, each.end))
            if each.committed is None or each.committed < end:
                behind.append(each.partition)
        if behind:
            self._remind(f"Waiting for the group to read partitions {_listed(behind)}.")
        return not behind and not self._uncommitted()

    def take(self, most: int, seconds: float) -> list[Held]:
        """The oldest messages that are not committed. With none, it waits `seconds` for one."""
        if self._loss_cause is not None:
            if not self._held:  # What we hold may be the last copy, so it is finished first.
                raise self._loss_error(self._loss_cause)
            return self._held[:most]
        if self._must_rejoin:
            self._must_rejoin = False
            self._consumer.unsubscribe()
            self.join()
        if not self._has_joined:
            self._remind(
                f"Waiting to join the group {self._settings.group}. If this lasts, check that the "
                "brokers support the group.protocol in --kafka-config."
            )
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
        done = set(finished)
        self._held = [held for held in self._held if held not in done]
        try:
            self._commit(self._uncommitted())
        except KafkaException as error:
            self._refuse_if_denied(error.args[0])
            if not self._has_commit_failed:
                self._report(
                    f"The offsets are not committed yet ({cause_of(error)}). Their messages may "
                    "be read again, which is safe."
                )
            self._has_commit_failed = True
        else:
            self._has_commit_failed = False

    def _uncommitted(self) -> dict[int, int]:
        """By partition, the offset before which all is finished, where that is not committed."""
        first_held = {held.partition: held.offset for held in reversed(self._held)}
        return dict((self._read_to | first_held).items() - self._committed.items())

    def _commit(self, offsets: dict[int, int]) -> None:
        if offsets:
            wanted = [TopicPartition(self._topic, *entry) for entry in offsets.items()]
            by_partition(self._consumer.commit(offsets=wanted, asynchronous=False))
            self._committed |= offsets

    def _poll(self, seconds: float) -> bool:
        """Hold the next message. Returns whether anything came."""
        message = self._consumer.poll(seconds)
        if message is None:
            return False
        error, partition, offset = message.error(), message.partition(), message.offset()
        if error is None:
            assert partition is not None and offset is not None
            self._held.append(Held(message, partition, offset))
            self._read_to[partition] = offset + 1
            self._unfinished.add(partition)
        elif error.code() == KafkaError._PARTITION_EOF:
            assert partition is not None and offset is not None
            # This passes the markers of transactions, whose expiry would look like a loss.
            self._read_to[partition] = offset
            self._unfinished.discard(partition)
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            is_accepted = (partition, offset) in self._settings.accepted_losses
            if offset is None or is_accepted:  # `_settle_starts` has yet to do its work.
                self._must_rejoin = True
            else:
                self._loss_cause = f"partition {partition}: {error.str()}"
        elif error.code() in _PASSING_ERRORS:
            self._report(f"Kafka: {error.str()}. Trying again.")
        else:
            self._refuse_if_denied(error)
            raise GraphExpError(
                f"Cannot read on in the topic {self._topic} ({error.str()}). Check the topic and "
                "--kafka-config, and start again: no event is lost."
            )
        return True

    def _settle_starts(self, partitions: list[int]) -> None:
        """Commit the oldest offset where the group is new, or the user has accepted a loss.

        From then on, whatever expires unread shows as a loss, even in a partition that was empty.
        """
        starts, remarks = {}, []
        for each in read_offsets(self._consumer, self._topic, partitions):
            if each.committed is None:
                starts[each.partition] = each.oldest
                if each.oldest > 0:
                    remarks.append(
                        f"The group has no offset in partition {each.partition}, so it starts at "
                        f"the oldest message that is left, at offset {each.oldest}."
                    )
            elif (
                each.has_loss and (each.partition, each.committed) in self._settings.accepted_losses
            ):
                starts[each.partition] = each.oldest
                remarks.append(f"{loss_text(each)} Reading on from offset {each.oldest}.")
        self._commit(starts)
        for text in remarks:
            self._report(text)

    def _loss_error(self, cause: str) -> GraphExpError:
        """It covers the whole topic, so that one remedy is enough."""
        try:
            losses = [each for each in read_offsets(self._consumer, self._topic) if each.has_loss]
        except KafkaException:
            remedy = "Start again once the brokers answer, to see what is gone."
        else:
            if losses:
                return loss_error(losses, self._settings)
            remedy = "The brokers may have replaced messages. Read all again with a new --group."
        return PositionError(f"Cannot read on in the topic {self._topic} ({cause}). {remedy}")

    def _remind(self, text: str) -> None:
        if time.monotonic() >= self._next_reminder_at:
            self._next_reminder_at = time.monotonic() + _SECONDS_BETWEEN_REMINDERS
            self._report(text)

    def _refuse_if_denied(self, error: KafkaError) -> None:
        if error.code() in _DENIALS:
            raise PermissionDeniedError(
                f"Kafka refuses access ({error.str()}). Allow this user to read the topic "
                f"{self._topic} and the group {self._settings.group}."
            )

    def _resume(self, partitions: set[int]) -> None:
        if partitions:
            self._consumer.resume([TopicPartition(self._topic, each) for each in partitions])
            self._paused = self._paused - partitions

    def _on_assign(self, _: Consumer, assigned: list[TopicPartition]) -> None:
        """Under incremental assignment, `assigned` has only what is added to our share."""
        self._has_joined = True
        partitions = sorted(each.partition for each in assigned)
        if not partitions:
            return
        self._unfinished.update(partitions)
        self._report(f"Reading {self._topic}, partitions {_listed(partitions)}.")
        try:
            self._settle_starts(partitions)
        except KafkaException as error:
            # librdkafka then finds the offset missing or out of range, and tells `_poll`.
            self._refuse_if_denied(error.args[0])
            self._report(f"Kafka: {cause_of(error)}. Trying again.")

    def _on_revoke(self, _: Consumer, revoked: list[TopicPartition]) -> None:
        """Also called for partitions that are lost, as when the group has dropped us."""
        partitions = {each.partition for each in revoked}
        # librdkafka would keep them paused if they came back to us.
        self._resume(self._paused & partitions)
        self._unfinished -= partitions
        for partition in partitions:
            self._read_to.pop(partition, None)
            self._committed.pop(partition, None)
        for held in self._held:
            held.is_ours = held.partition not in partitions
        self._held = [held for held in self._held if held.is_ours]


def _listed(partitions: list[int]) -> str:
    return ", ".join(map(str, partitions))
