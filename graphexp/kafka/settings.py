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
_USUAL_NAMES = {
    "metadata.broker.list": "bootstrap.servers",
    "auto.commit.enable": "enable.auto.commit",
    "request.required.acks": "acks",
}

# With any other values, an offset could be committed while its event is in no safe place.
_REQUIRED_OF_CONSUMER = {"enable.auto.commit": "false", "enable.auto.offset.store": "false"}
_REQUIRED_OF_PRODUCER = {"acks": "all"}
_REQUIRED_DEFAULTS = {"delivery.report.only.error": "false"}


@dataclass(frozen=True, kw_only=True)
class KafkaSettings:
    brokers: str
    topic: str
    group: str
    dead_letter_topic: str
    from_file: dict[str, str] = field(repr=False)
    """The user's own settings for librdkafka, which may hold secrets."""

    def for_consumer(self) -> dict[str, Any]:
        defaults = {"client.id": "graphexp", "auto.offset.reset": "earliest"}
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
    for name, value in (_REQUIRED_OF_CONSUMER | _REQUIRED_OF_PRODUCER | _REQUIRED_DEFAULTS).items():
        if from_file.pop(name, value).lower() != value:
            raise InputError(
                f"{config_file} changes {name}, which must be {value} so that no event is lost. "
                "Remove that line."
            )
    group_in_file = from_file.pop("group.id", DEFAULT_GROUP)
    return KafkaSettings(
        brokers=brokers,
        topic=topic,
        group=group or group_in_file,
        dead_letter_topic=dead_letter_topic,
        from_file=from_file,
    )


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
        name = _USUAL_NAMES.get(name, name)
        if settings.setdefault(name, value) != value:
            raise InputError(f"{file_name}, line {number}: {name} is set twice; keep one.")
    return settings


def _as_utf8_only(file: File) -> File:
    """A guess at another encoding could only garble a password."""
    try:
        return as_utf8(file, "utf-8", note=lambda text: None)
    except InputError:
        raise InputError(f"{file.name} is not text in UTF-8; save it as that.") from None
