"""The topic in which bad messages are set aside, each with its reason."""

from functools import partial

from confluent_kafka import KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from graphexp.errors import GraphExpError
from graphexp.kafka.brokers import Brokers, Report, cause_of
from graphexp.kafka.settings import KafkaSettings
from graphexp.kafka.subscription import Held

_Headers = list[tuple[str, str | bytes | None]]

_HEADER_PREFIX = "graphexp-"
_CREATION_SECONDS = 30.0
_BROKERS_DEFAULT = -1
_KEPT_BYTES_IF_TOO_LARGE = 1024
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)


class DeadLetters:
    def __init__(self, producer: Producer, settings: KafkaSettings) -> None:
        self._producer, self._settings = producer, settings
        self._failure: str | None = None
        self._unconfirmed = 0

    def create_topic_if_missing(self, brokers: Brokers, report: Report) -> None:
        """It is better to fail now than at the first bad message, which may come at night."""
        topic = self._settings.dead_letter_topic
        if brokers.topic_error(self._producer, topic) is None:
            return
        admin = brokers.new_client(AdminClient, self._settings.for_producer())
        wanted = NewTopic(topic, num_partitions=1, replication_factor=_BROKERS_DEFAULT)
        try:
            admin.create_topics([wanted], request_timeout=_CREATION_SECONDS)[topic].result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise GraphExpError(
                    f"Cannot use or create {topic}, the topic for bad messages "
                    f"({cause_of(error)}). Create it and allow this user to write to it, or name "
                    "another with --dead-letter-topic."
                ) from None
        else:
            report(f"Created the topic {topic}, for bad messages.")

    def add(self, held: Held, reason: str) -> None:
        """Start to write a copy of a message. It is safe only once `are_stored` says so."""
        self._produce(held, reason, is_cut=False)

    def are_stored(self, seconds: float) -> bool:
        """Whether the brokers have acknowledged every copy, after waiting at most `seconds`."""
        self._producer.flush(seconds)
        if self._failure is not None:
            raise GraphExpError(
                f"Cannot set a bad message aside in {self._settings.dead_letter_topic} "
                f"({self._failure}), so its offset is not committed. See that this user can write "
                "to that topic, and start again."
            )
        return self._unconfirmed == 0

    def _produce(self, held: Held, reason: str, *, is_cut: bool) -> None:
        key, value = held.message.key(), held.message.value()
        headers: _Headers = [
            (_HEADER_PREFIX + "reason", reason),
            (_HEADER_PREFIX + "topic", self._settings.topic),
            (_HEADER_PREFIX + "partition", str(held.partition)),
            (_HEADER_PREFIX + "offset", str(held.offset)),
        ]
        if is_cut:
            headers.append((_HEADER_PREFIX + "cut-from-bytes", str(len(value or b""))))
            key, value = _start_of(key), _start_of(value)
        else:
            headers += _senders_headers(held.message)
        on_delivery = partial(self._on_delivery, held, reason, is_cut)
        self._unconfirmed += 1
        try:
            self._producer.produce(
                self._settings.dead_letter_topic,
                key=key,
                value=value,
                headers=headers,
                on_delivery=on_delivery,
            )
        except KafkaException as error:
            on_delivery(error.args[0], held.message)
        except BufferError:
            self._failure = "the producer's queue is full"

    def _on_delivery(
        self, held: Held, reason: str, is_cut: bool, error: KafkaError | None, _: Message
    ) -> None:
        self._unconfirmed -= 1
        if error is None:
            return
        if error.code() in _TOO_LARGE and not is_cut:
            # Or a message near the size limit, which our headers take past it, would block all.
            self._produce(held, reason, is_cut=True)
        else:
            self._failure = error.str()


def _start_of(content: bytes | None) -> bytes | None:
    return None if content is None else content[:_KEPT_BYTES_IF_TOO_LARGE]


def _senders_headers(message: Message) -> _Headers:
    """Without ours, which a dead letter still has if it was sent to the topic again."""
    try:
        headers = message.headers() or []
    except (UnicodeDecodeError, SystemError):  # A name is not UTF-8. That must not block the topic.
        return []
    pairs = headers.items() if isinstance(headers, dict) else headers
    return [(name, value) for name, value in pairs if not name.startswith(_HEADER_PREFIX)]
