"""Where a group stands in each partition, and what it has lost if that has left the topic."""

from collections.abc import Collection
from dataclasses import dataclass

from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, Consumer, KafkaException, TopicPartition

from graphexp.common.formatting import counted
from graphexp.errors import PositionError
from graphexp.kafka.settings import KafkaSettings

_ANSWER_SECONDS = 10.0


@dataclass(frozen=True, kw_only=True)
class PartitionOffsets:
    partition: int
    committed: int | None
    oldest: int
    end: int
    """One past the newest message. An open transaction holds it back."""

    @property
    def has_loss(self) -> bool:
        return self.committed is not None and not self.oldest <= self.committed <= self.end


def read_offsets(
    consumer: Consumer, topic: str, partitions: Collection[int] | None = None
) -> list[PartitionOffsets]:
    """Ask the brokers, by default about every partition. Raises `KafkaException` if that fails."""
    if partitions is None:
        metadata = consumer.list_topics(topic, _ANSWER_SECONDS).topics[topic]
        if metadata.error is not None:
            raise KafkaException(metadata.error)
        partitions = metadata.partitions

    def each_at(offset: int) -> list[TopicPartition]:
        return [TopicPartition(topic, partition, offset) for partition in partitions]

    # In this order, a commit by another member cannot seem to lie past the end.
    # In Kafka's protocol, two special times stand for the beginning and the end.
    oldest = by_partition(consumer.offsets_for_times(each_at(OFFSET_BEGINNING), _ANSWER_SECONDS))
    committed = by_partition(consumer.committed(each_at(OFFSET_END), _ANSWER_SECONDS))
    ends = by_partition(consumer.offsets_for_times(each_at(OFFSET_END), _ANSWER_SECONDS))
    return [
        PartitionOffsets(
            partition=partition,
            committed=committed[partition] if committed[partition] >= 0 else None,
            oldest=oldest[partition],
            end=ends[partition],
        )
        for partition in sorted(partitions)
    ]


def by_partition(answers: list[TopicPartition]) -> dict[int, int]:
    """The offsets in an answer of the brokers. Raises `KafkaException` if a partition failed."""
    for answer in answers:
        if answer.error is not None:
            raise KafkaException(answer.error)
    return {answer.partition: answer.offset for answer in answers}


def loss_error(losses: list[PartitionOffsets], settings: KafkaSettings) -> PositionError:
    places = ",".join(f"{loss.partition}:{loss.committed}" for loss in losses)
    return PositionError(
        f"The offset of the group {settings.group} has left the topic {settings.topic}. "
        f"{' '.join(map(loss_text, losses))} Send the missing events from their source, as with "
        f"`graphexp ingest --reviews`. Then start again with --accept-loss {places} to read on "
        "from the oldest message that is left."
    )


def loss_text(loss: PartitionOffsets) -> str:
    assert loss.committed is not None
    if loss.committed > loss.end:
        return (
            f"In partition {loss.partition}, the offset {loss.committed} is past the end, "
            f"{loss.end}: the topic was made anew, or has lost its last "
            f"{counted(loss.committed - loss.end, 'message')} or more."
        )
    return (
        f"Partition {loss.partition} lost {counted(loss.oldest - loss.committed, 'message')} "
        f"unread, from offset {loss.committed} to {loss.oldest - 1}."
    )
