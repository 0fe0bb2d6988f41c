"""How a service adds callers' events to the log."""

from collections.abc import Sequence
from enum import StrEnum
from typing import Any, NamedTuple

from graphexp.common.detectors import MAX_SCORED_DETECTORS, OWN
from graphexp.engine.live.admission import Admission
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.script import Command
from graphexp.runtime.live_log import candidates
from graphexp.runtime.live_log.candidates import Candidate
from graphexp.runtime.live_log.scripts import LiveScript
from graphexp.runtime.live_log.settings import LiveSettings


class Fate(StrEnum):
    """What became of one event."""

    ACCEPTED = "a"
    REPEATED = "r"
    TAKEN_ID = "t"
    REMOVED_ID = "g"
    UNKNOWN_REVIEW = "u"
    NEVER_REMOVED = "n"
    FORGOTTEN = "f"
    ACCOUNT_ID = "c"
    OVERTAKEN = "o"
    TOO_MANY_DETECTORS = "d"


class Refusal(StrEnum):
    """Why none of some events was looked at."""

    STALE = "stale"
    """They were checked against a snapshot that no longer serves, or Redis has lost events."""
    LAGGING = "lagging"
    FULL = "full"


class Appended(NamedTuple):
    position: int
    """The end of the log afterwards."""
    fates: str
    """A `Fate` for each event."""


_APPEND = LiveScript(
    "append",
    PRESENT=candidates.PRESENT,
    REMOVED=candidates.REMOVED,
    REINSTATED=candidates.REINSTATED,
    REVIEW_FIELD=candidates.REVIEW_FIELD,
    ACCOUNT_FIELD=candidates.ACCOUNT_FIELD,
    SCORE_FIELD=candidates.SCORE_FIELD,
    DETECTORS_FIELD=candidates.DETECTORS_FIELD,
    OWN=OWN,
    MAX_SCORED_DETECTORS=MAX_SCORED_DETECTORS,
    STORED_ACCOUNT=candidates.STORED_ACCOUNT,
    DIGEST_LENGTH=candidates.DIGEST_LENGTH,
    **{fate.name: fate.value for fate in Fate},
)


def append_command(
    keys: Keys,
    settings: LiveSettings,
    admission: Admission,
    known_position: int,
    events: Sequence[Candidate],
) -> Command:
    """The command that appends events which were checked against this admission's snapshot.

    A log that no longer reaches `known_position` refuses them.
    """
    replaces = [event.replaces for event in events]
    return _APPEND.command(
        keys,
        snapshot=admission.snapshot.id,
        known_position=known_position,
        max_lag=settings.max_lag,
        max_log_events=settings.max_log_events,
        stored_detectors=admission.tables.scores.detectors,
        fields=[event.field for event in events],
        wanted=[event.wanted for event in events],
        stored=[event.stored for event in events],
        events=[event.serialised for event in events],
        second_fields=[event.second_field for event in events],
        doubts=[event.doubt for event in events],
        replaces=replaces if any(replaces) else [],  # Only the console's decisions have any.
    )


def read_append_reply(reply: list[Any]) -> Appended | Refusal:
    outcome, *details = reply
    if outcome != b"done":
        return Refusal(outcome.decode())
    position, fates = details
    return Appended(position, fates.decode())
