"""What the consumer and the producer share: making a client, first contact, and its complaints."""

import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException, Producer

from graphexp.errors import InputError, UnavailableError

Report = Callable[[str], None]
"""Tells the user something that does not stop the work."""

KafkaClient = TypeVar("KafkaClient")

_METADATA_SECONDS = 1.0
_FIRST_CONTACT_SECONDS = 30.0
# A name may have several addresses, which librdkafka tries in turn, so one refusal is not final.
_REFUSED_CONTACT_SECONDS = 2.0
_SECONDS_BETWEEN_COMPLAINTS = 30.0
_SYSLOG_WARNING = 4
# The first also reaches `on_error`. The second says that a consumer's setting is not a producer's.
_UNREPORTED_LOG_FACILITIES = ("FAIL", "CONFWARN")


class Brokers:
    """Makes the clients for one cluster, and passes on their warnings without flooding."""

    def __init__(self, addresses: str, report: Report) -> None:
        self._addresses, self._report = addresses, report
        self._is_in_contact = False
        self._are_all_down = False
        self._last_failure = "no answer"
        self._next_complaint_at = 0.0
        self._logger = logging.Logger("librdkafka")
        self._logger.addHandler(_LogReporter(report))

    def new_client(
        self, client_type: Callable[[dict[str, Any]], KafkaClient], settings: dict[str, Any]
    ) -> KafkaClient:
        hooks = {"error_cb": self._on_error, "logger": self._logger}
        try:
            return client_type({"log_level": _SYSLOG_WARNING} | settings | hooks)
        except (KafkaException, TypeError, ValueError) as error:
            raise InputError(
                f"librdkafka refuses its settings: {cause_of(error)}. Correct --kafka-config, "
                "which takes librdkafka's names and not those of the Java client."
            ) from None

    def topic_error(self, producer: Producer, topic: str) -> KafkaError | None:
        """Ask the brokers about a topic. None means that it is there."""
        started_at = time.monotonic()
        while True:
            try:
                metadata = producer.list_topics(topic, timeout=_METADATA_SECONDS)
            except KafkaException:
                producer.poll(0)  # This is what calls `_on_error`.
            else:
                self._is_in_contact = True
                return metadata.topics[topic].error
            patience = _REFUSED_CONTACT_SECONDS if self._are_all_down else _FIRST_CONTACT_SECONDS
            if time.monotonic() - started_at >= patience:
                raise UnavailableError(
                    f"Cannot reach a Kafka broker at {self._addresses} ({self._last_failure}). "
                    "Check the addresses, and the security settings in --kafka-config."
                )

    def _on_error(self, error: KafkaError) -> None:
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            self._are_all_down = True
            return
        self._last_failure = error.str()
        if self._is_in_contact and time.monotonic() >= self._next_complaint_at:
            self._next_complaint_at = time.monotonic() + _SECONDS_BETWEEN_COMPLAINTS
            self._report(f"Kafka: {error.str()}. Trying again.")


def cause_of(error: Exception) -> str:
    """The text of an exception of confluent-kafka, without its codes."""
    cause = error.args[0] if error.args else error
    return (cause.str() if isinstance(cause, KafkaError) else str(cause)).rstrip(".")


class _LogReporter(logging.Handler):
    def __init__(self, report: Report) -> None:
        super().__init__()
        self._report = report

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if not text.startswith(_UNREPORTED_LOG_FACILITIES):
            self._report(f"Kafka: {text}")
