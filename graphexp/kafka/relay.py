"""Passes a topic's messages to the service. An offset is committed last of all.

The call to the service runs in a thread of its own. It can take half a minute, and meanwhile this
thread must poll the consumer, or the group would give our partitions away.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass

from confluent_kafka import Producer

from graphexp.client import Client
from graphexp.common.events import MAX_EVENTS_PER_REQUEST, Event, Score
from graphexp.errors import DeadlineError, InputError, LimitError, UnavailableError
from graphexp.inputs.events.json_event import parse_event
from graphexp.kafka.brokers import Brokers, Report
from graphexp.kafka.dead_letters import DeadLetters
from graphexp.kafka.settings import KafkaSettings
from graphexp.kafka.subscription import Held, Subscription
from graphexp.v1 import audit_pb2 as pb

_TICK_SECONDS = 0.2  # How long one poll or wait lasts, and so how soon a stop is noticed.
# Pausing throws away what was fetched ahead, so a wait that is shorter than this does without.
_SECONDS_BEFORE_PAUSING = 0.5
_SECONDS_BETWEEN_ATTEMPTS = 1.0
_SECONDS_BETWEEN_REMINDERS = 30.0
_SECONDS_TO_FINISH = 5.0  # After a request to stop, for the batch that is on its way.


@dataclass
class Totals:
    """What became of the messages that this process has finished."""

    accepted: int = 0
    repeated: int = 0
    set_aside: int = 0
    position: int = 0


class _Stopped(Exception):
    """The batch is given up. It is not committed, so it will be read again."""


class Relay:
    """Reads one topic into the live graph.

    Args:
        client: Best made with `retry_for=0`, since this class does the waiting and reports it.
        settings: The brokers, the topics and the group.
        report: Called with each remark for the user.
        should_stop: Asked several times a second.
    """

    def __init__(
        self,
        client: Client,
        settings: KafkaSettings,
        report: Report,
        should_stop: Callable[[], bool],
    ) -> None:
        self.totals = Totals()
        self._client, self._settings = client, settings
        self._report, self._should_stop = report, should_stop
        self._give_up_at: float | None = None
        self._caller = ThreadPoolExecutor(1, thread_name_prefix="ingest")
        self._brokers = Brokers(settings.brokers, report)
        self._producer = self._brokers.new_client(Producer, settings.for_producer())
        self._dead_letters = DeadLetters(self._producer, settings)
        self._subscription = Subscription(self._brokers, settings, report)

    def run(self, *, until_end: bool = False) -> None:
        """Read until told to stop, or with `until_end` until no message is left. Call it once."""
        with closing(self._subscription) as subscription:
            try:
                self._check_topic()
                # This shows a wrong token, or a service without --live, before any message comes.
                self._send_until_acknowledged({})
                self._dead_letters.create_topic_if_missing(self._brokers, self._report)
                subscription.join()
                while not self._should_stop() and not (until_end and subscription.is_at_end()):
                    self._finish(subscription.take(MAX_EVENTS_PER_REQUEST, _TICK_SECONDS))
            except _Stopped:
                self._report("Stopped while waiting. What is not committed will be read again.")
            finally:
                self._caller.shutdown(wait=False)

    def _check_topic(self) -> None:
        topic = self._settings.topic
        error = self._brokers.topic_error(self._producer, topic)
        if error is not None:
            raise InputError(
                f"Cannot read the topic {topic} at {self._settings.brokers} ({error.str()}). "
                "Check --topic, or create the topic and allow this user to read it."
            )

    def _finish(self, batch: list[Held]) -> None:
        events: dict[Held, Event] = {}
        # A review's own score follows once the review is taken, since a rejected review's id may be
        # another's. Other scores go with those, to stay in order.
        scores: dict[Held, Event] = {}
        reasons: dict[Held, str] = {}
        for held in batch:
            try:
                event, own_score = parse_event(held.message.value())
            except InputError as error:
                reasons[held] = str(error)
                continue
            (scores if isinstance(event, Score) else events)[held] = event
            if own_score:
                scores[held] = own_score
        for some in (events, scores):
            if wanted := {held: event for held, event in some.items() if held not in reasons}:
                reasons |= self._send_until_acknowledged(wanted)
        bad = [held for held in batch if held in reasons and held.is_ours]
        if bad:
            self._set_aside(bad, reasons)
        self._subscription.commit(batch)

    def _send_until_acknowledged(self, events: dict[Held, Event]) -> dict[Held, str]:
        """Returns the reason for each event that the service rejected."""
        next_reminder_at = None
        while True:
            # The new owner of a partition may be further on, and an old label would undo a newer.
            sent = [held for held in events if held.is_ours]
            try:
                receipt = self._call_service([events[held] for held in sent])
                break
            except (LimitError, UnavailableError, DeadlineError) as error:
                if next_reminder_at is None or time.monotonic() >= next_reminder_at:
                    next_reminder_at = time.monotonic() + _SECONDS_BETWEEN_REMINDERS
                    self._report(f"Waiting for the service; no event is dropped. {error}")
            self._wait_before_next_attempt()
        if next_reminder_at is not None:
            self._report("The service takes events again.")
        self.totals.accepted += receipt.accepted
        self.totals.repeated += receipt.repeated
        self.totals.position = receipt.position
        return {sent[rejection.index]: rejection.reason for rejection in receipt.rejected}

    def _call_service(self, events: list[Event]) -> pb.Receipt:
        call = self._caller.submit(self._client.ingest, events)
        self._wait_until(lambda seconds: call in wait([call], seconds).done)
        return call.result()

    def _set_aside(self, bad: list[Held], reasons: dict[Held, str]) -> None:
        for held in bad:
            self._dead_letters.add(held, reasons[held])
        self._wait_until(self._dead_letters.are_stored)
        self.totals.set_aside += len(bad)
        first = bad[0]
        others = f", and {len(bad) - 1:,} more" if len(bad) > 1 else ""
        self._report(
            f"Set aside in {self._settings.dead_letter_topic}: partition {first.partition}, "
            f"offset {first.offset}{others}. {reasons[first]}"
        )

    def _wait_until(self, is_done_within: Callable[[float], bool]) -> None:
        seconds = _SECONDS_BEFORE_PAUSING
        while not is_done_within(seconds):
            seconds = _TICK_SECONDS
            self._subscription.stay_in_group()
            if self._should_stop():
                self._give_up_at = self._give_up_at or time.monotonic() + _SECONDS_TO_FINISH
                if time.monotonic() >= self._give_up_at:
                    raise _Stopped

    def _wait_before_next_attempt(self) -> None:
        attempt_at = time.monotonic() + _SECONDS_BETWEEN_ATTEMPTS
        while time.monotonic() < attempt_at:
            if self._should_stop():
                raise _Stopped
            self._subscription.stay_in_group()
            time.sleep(_TICK_SECONDS)
