"""What to read from Kafka, and the settings that librdkafka gets for it."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.files import File
from graphexp.inputs.tables.sources import read_text
from graphexp.inputs.tables.text import as_utf8

DEFAULT_GROUP = "graphexp"
DEAD_LETTER_SUFFIX = ".dead-letters"

_TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")
_SETTING_NAME = re.compile(r"[a-z][a-z0-9._]*")
_QUOTED_VALUE = re.compile(r"\".*\"|'.*'")
_PLACE = re.compile(r"([0-9]{1,10}):([0-9]{1,19})")
_USUAL_NAMES = {
    "metadata.broker.list": "bootstrap.servers",
    "auto.commit.enable": "enable.auto.commit",
    "request.required.acks": "acks",
}

# With any other values, a message could be skipped, an aborted one could be taken, or an offset
# could be committed while its event is in no safe place.
_REQUIRED_OF_CONSUMER = {
    "enable.auto.commit": "false",
    "enable.auto.offset.store": "false",
    "auto.offset.reset": "error",  # `Subscription` itself starts a new group at the beginning.
    "isolation.level": "read_committed",
}
_REQUIRED_OF_PRODUCER = {"acks": "all"}
_REQUIRED_DEFAULTS = {
    "delivery.report.only.error": "false",
    "offset.store.method": "broker",
    "test.mock.num.brokers": "0",
}
_REQUIRED = _REQUIRED_OF_CONSUMER | _REQUIRED_OF_PRODUCER | _REQUIRED_DEFAULTS
# These ask for what the reader does anyway.
_ALSO_ALLOWED = {"auto.offset.reset": ("earliest", "smallest", "beginning"), "acks": ("-1",)}
_REFRESH_INTERVAL = "topic.metadata.refresh.interval.ms"


@dataclass(frozen=True, kw_only=True)
class KafkaSettings:
    brokers: str
    topic: str
    group: str
    dead_letter_topic: str
    from_file: dict[str, str] = field(repr=False)
    """The user's own settings for librdkafka, which may hold secrets."""
    accepted_losses: frozenset[tuple[int, int]] = frozenset()
    """Partitions and offsets. If the group is at one that has left the topic, it may read on."""

    def for_consumer(self) -> dict[str, Any]:
        defaults = {"client.id": "graphexp"}
        ours = {
            "bootstrap.servers": self.brokers,
            "group.id": self.group,
            "enable.partition.eof": "true",
        }
        return defaults | self.from_file | ours | _REQUIRED_OF_CONSUMER

    def for_producer(self) -> dict[str, Any]:
        # Without a time limit, a dead letter waits out an outage of the brokers.
        defaults = {"client.id": "graphexp", "message.timeout.ms": "0"}
        ours = {"bootstrap.servers": self.brokers, "allow.auto.create.topics": "false"}
        return defaults | self.from_file | ours | _REQUIRED_OF_PRODUCER


def kafka_settings(
    brokers: str,
    topic: str,
    *,
    group: str | None = None,
    dead_letter_topic: str | None = None,
    config_file: Path | None = None,
    accept_loss: str | None = None,
) -> KafkaSettings:
    """Check the values of the flags, and combine them with the file of settings."""
    if not brokers.strip():
        raise InputError("--kafka is empty; give the brokers as HOST:PORT, with commas between.")
    if dead_letter_topic is None:
        dead_letter_topic = topic + DEAD_LETTER_SUFFIX
    for flag, name in (("--topic", topic), ("--dead-letter-topic", dead_letter_topic)):
        if not _TOPIC_NAME.fullmatch(name):
            raise InputError(
                f"{flag} is {quoted(name)}; give the name of one topic, which has up to 249 "
                "letters, digits, dots, hyphens and underscores."
            )
    if dead_letter_topic == topic:
        raise InputError(
            "--dead-letter-topic is the topic that is read, so a bad message would come back "
            "without end. Give another."
        )
    from_file = {} if config_file is None else read_properties(config_file)
    for name, value in from_file.items():
        if not _is_safe(name, value):
            raise InputError(
                f"{config_file} changes {name}, which must be {_REQUIRED.get(name, 'above 0')} so "
                "that no event is lost and no aborted one is taken. Remove that line."
            )
    group_in_file = from_file.pop("group.id", DEFAULT_GROUP)
    return KafkaSettings(
        brokers=brokers,
        topic=topic,
        group=group or group_in_file,
        dead_letter_topic=dead_letter_topic,
        from_file={name: value for name, value in from_file.items() if name not in _REQUIRED},
        accepted_losses=frozenset() if accept_loss is None else _read_places(accept_loss),
    )


def _is_safe(name: str, value: str) -> bool:
    if name == _REFRESH_INTERVAL:  # Without a refresh, a new partition would stay unread.
        return value.isdecimal() and value.strip("0") != ""
    if name in _REQUIRED:
        return value.lower() in (_REQUIRED[name], *_ALSO_ALLOWED.get(name, ()))
    return True


def _read_places(text: str) -> frozenset[tuple[int, int]]:
    places = set()
    for part in text.split(","):
        match = _PLACE.fullmatch(part.strip())
        if match is None:
            raise InputError(
                f"--accept-loss is {quoted(text)}; give PARTITION:OFFSET, with commas between, as "
                "in the error that reported the loss."
            )
        places.add((int(match[1]), int(match[2])))
    return frozenset(places)


def read_properties(path: Path) -> dict[str, str]:
    """Read lines of `name=value`. No message shows a value, since it may be a secret."""
    file_name, text = read_text(path, _as_utf8_only)
    settings: dict[str, str] = {}
    for number, padded_line in enumerate(text.split("\n"), 1):
        line = padded_line.strip()
        if not line or line.startswith(("#", "!")):
            continue
        name, equals_sign, value = (part.strip() for part in line.partition("="))
        if not equals_sign or not _SETTING_NAME.fullmatch(name):
            raise InputError(
                f"{file_name}, line {number}: this is not a setting. Write each on one line, as "
                "in security.protocol=SASL_SSL."
            )
        if _QUOTED_VALUE.fullmatch(value):
            value = value[1:-1]
        name = _usual_name(name)
        if settings.setdefault(name, value) != value:
            raise InputError(f"{file_name}, line {number}: {name} is set twice; keep one.")
    return settings


def _usual_name(name: str) -> str:
    """librdkafka has two names for some settings, and takes those of a topic after `topic.` too."""
    bare = name.removeprefix("topic.")
    usual = _USUAL_NAMES.get(bare, bare)
    return usual if bare == name or usual in _REQUIRED else name


def _as_utf8_only(file: File) -> File:
    """A guess at another encoding could only garble a password."""
    try:
        return as_utf8(file, "utf-8", note=lambda text: None)
    except InputError:
        raise InputError(f"{file.name} is not text in UTF-8; save it as that.") from None
