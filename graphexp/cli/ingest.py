"""`graphexp ingest`: send reviews and other events to the live graph, from files or Kafka."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from graphexp.cli import flags
from graphexp.cli.reading_flags import ReadingFlags, parse_link_flags
from graphexp.common.program import FAILED
from graphexp.errors import InputError

_file_option = flags.options_under("From files")
_kafka_option = flags.options_under("From Kafka")


@dataclass(frozen=True)
class _FileFlags:
    reviews: Annotated[
        list[str] | None,
        _file_option("TABLE", "New reviews, each with a spam prior, or a rating and a date."),
    ] = None
    reviewers: Annotated[
        list[str] | None, _file_option("TABLE", "Spam priors for the new reviewers in --reviews.")
    ] = None
    products: Annotated[
        list[str] | None, _file_option("TABLE", "Spam priors for the new products in --reviews.")
    ] = None
    labels: Annotated[
        list[str] | None, _file_option("TABLE", "True labels by review id, perhaps with weights.")
    ] = None
    scores: Annotated[
        list[str] | None,
        _file_option("TABLE", "Your own detectors' scores or flags by review id, for audits."),
    ] = None
    scores_of: Annotated[
        str | None, _file_option("NAME", "The detector of --scores, if no column names it.")
    ] = None
    decisions: Annotated[
        list[str] | None,
        _file_option("TABLE", "Decisions on reviews, accounts or links. Needs the decide right."),
    ] = None
    removals: Annotated[
        list[str] | None,
        _file_option("FILE", "The ids of reviews to remove, as a list or a table.", "--remove"),
    ] = None
    reinstatements: Annotated[
        list[str] | None,
        _file_option(
            "FILE", "The ids of removed reviews to put back, in the same forms.", "--reinstate"
        ),
    ] = None
    link: Annotated[
        list[str] | None,
        _file_option(
            "KIND=COLUMN",
            "The column of --reviews for one of the graph's kinds of link, or nothing if it has "
            "none. Default: the column that the build had, or one named KIND_id or KIND.",
        ),
    ] = None


@dataclass(frozen=True)
class _KafkaFlags:
    kafka: Annotated[
        str | None,
        _kafka_option("BROKERS", "Read JSON events from these brokers, as HOST:PORT,HOST:PORT."),
    ] = None
    topic: Annotated[list[str] | None, _kafka_option("NAME", "The one topic to read.")] = None
    group: Annotated[
        str | None, _kafka_option("NAME", "The consumer group. Default: graphexp.")
    ] = None
    dead_letter_topic: Annotated[
        str | None,
        _kafka_option(
            "NAME", "Where bad messages are set aside. Default: the topic's name + .dead-letters."
        ),
    ] = None
    kafka_config: Annotated[
        Path | None,
        _kafka_option(
            "FILE",
            "Further librdkafka settings, such as those for SASL, as lines of name=value.",
            envvar="GRAPHEXP_KAFKA_CONFIG",
        ),
    ] = None
    accept_loss: Annotated[
        str | None,
        _kafka_option(
            "PARTITION:OFFSET",
            "Read on from the oldest message, though these offsets have left the topic.",
        ),
    ] = None
    until_end: Annotated[
        bool, _kafka_option(None, "Stop when no message is left to read.", "--until-end")
    ] = False


@flags.with_groups
def ingest(
    context: typer.Context,
    *,
    files: _FileFlags,
    stream: _KafkaFlags,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the result as JSON, with every rejected row.")
    ] = False,
    service: flags.Service,
    reading: ReadingFlags,
) -> None:
    """Send reviews, scores, labels, decisions and removals to a service that runs with --live.

    Tables are read as `graphexp build` reads them, and sent in the order reviews, reinstatements,
    scores, labels, decisions, removals. Sending them again is safe. The exit code is 1 if any row
    was rejected.
    """
    _check_one_source(context, files)
    if stream.kafka is None:
        from graphexp.cli.ingest_files import ingest_files

        keywords = vars(files) | reading.keywords()
        keywords["links"] = parse_link_flags(keywords.pop("link"))
        with service.connect() as client:
            has_failed = ingest_files(client, keywords, as_json=as_json)
    else:
        from graphexp.cli.ingest_kafka import ingest_topic
        from graphexp.kafka.settings import kafka_settings

        if not stream.topic:
            raise InputError("--kafka needs the name of a topic; give it with --topic.")
        if len(set(stream.topic)) > 1:
            raise InputError("--topic names several topics; run one `graphexp ingest` for each.")
        settings = kafka_settings(
            stream.kafka,
            stream.topic[0],
            group=stream.group,
            dead_letter_topic=stream.dead_letter_topic,
            config_file=stream.kafka_config,
            accept_loss=stream.accept_loss,
        )
        with service.connect(retry_for=0) as client:
            has_failed = ingest_topic(client, settings, until_end=stream.until_end, as_json=as_json)
    if has_failed:
        raise typer.Exit(FAILED)


def _check_one_source(context: typer.Context, files: _FileFlags) -> None:
    """Require the flags for files or those for Kafka, and refuse any that would have no effect."""
    file_flags = flags.typed_flags(context, _FileFlags, ReadingFlags)
    kafka_flags = flags.typed_flags(context, _KafkaFlags)
    if file_flags and kafka_flags:
        raise InputError(
            f"{file_flags[0]} is for files and {kafka_flags[0]} for Kafka; leave one out."
        )
    for flag in ("--reviewers", "--products"):
        if flag in file_flags and "--reviews" not in file_flags:
            raise InputError(f"The priors in {flag} are sent with new reviews; give --reviews too.")
    if "--link" in file_flags and "--reviews" not in file_flags:
        raise InputError("--link names a column of new reviews; give --reviews too.")
    if "--scores-of" in file_flags and "--scores" not in file_flags:
        raise InputError("--scores-of names the detector of a table; give --scores too.")
    sources = {"--reviews", "--scores", "--labels", "--decisions", "--remove", "--reinstate"}
    if sources.isdisjoint(file_flags) and "--kafka" not in kafka_flags:
        raise InputError(
            "Give files with --reviews, --scores, --labels, --decisions, --remove or --reinstate, "
            "or a topic with --kafka BROKERS --topic NAME."
        )
    lists = [paths for paths in vars(files).values() if isinstance(paths, list)]
    if sum(paths.count("-") for paths in lists) > 1:
        raise InputError("Standard input can be read only once; give - for one file at most.")
