"""`graphexp ingest`: send reviews, labels and removals to the live graph, from files or Kafka."""

from pathlib import Path
from typing import Annotated, Any

import typer

from graphexp.cli import flags, reading_flags
from graphexp.common.program import FAILED
from graphexp.errors import InputError

_file_option = flags.options_under("From files")
_kafka_option = flags.options_under("From Kafka")


def ingest(
    context: typer.Context,
    reviews: Annotated[
        list[str] | None,
        _file_option("TABLE", "New reviews, each with a spam prior, or a rating and a date."),
    ] = None,
    reviewers: Annotated[
        list[str] | None, _file_option("TABLE", "Spam priors for the new reviewers in --reviews.")
    ] = None,
    products: Annotated[
        list[str] | None, _file_option("TABLE", "Spam priors for the new products in --reviews.")
    ] = None,
    labels: Annotated[
        list[str] | None, _file_option("TABLE", "True labels by review id, perhaps with weights.")
    ] = None,
    remove: Annotated[
        list[str] | None,
        _file_option("FILE", "The ids of reviews to remove for good, as a list or a table."),
    ] = None,
    kafka: Annotated[
        str | None,
        _kafka_option("BROKERS", "Read JSON events from these brokers, as HOST:PORT,HOST:PORT."),
    ] = None,
    topic: Annotated[str | None, _kafka_option("NAME", "The topic to read.")] = None,
    group: Annotated[
        str | None, _kafka_option("NAME", "The consumer group. Default: graphexp.")
    ] = None,
    dead_letter_topic: Annotated[
        str | None,
        _kafka_option(
            "NAME", "Where bad messages are set aside. Default: the topic's name + .dead-letters."
        ),
    ] = None,
    kafka_config: Annotated[
        Path | None,
        _kafka_option(
            "FILE",
            "Further librdkafka settings, such as those for SASL, as lines of name=value.",
            envvar="GRAPHEXP_KAFKA_CONFIG",
        ),
    ] = None,
    accept_loss: Annotated[
        str | None,
        _kafka_option(
            "PARTITION:OFFSET",
            "Read on from the oldest message, though these offsets have left the topic.",
        ),
    ] = None,
    until_end: Annotated[
        bool, _kafka_option(None, "Stop when no message is left to read.", "--until-end")
    ] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the result as JSON, with every rejected row.")
    ] = False,
    server: flags.Server = None,
    token: flags.Token = None,
    tls: flags.Tls = False,
    ca: flags.Ca = None,
    cert: flags.Cert = None,
    key: flags.Key = None,
    column: reading_flags.Column = None,
    layout: reading_flags.Layout = None,
    header: reading_flags.Header = None,
    separator: reading_flags.Separator = None,
    encoding: reading_flags.Encoding = None,
    sheet: reading_flags.Sheet = None,
    decimal: reading_flags.Decimal = None,
    date_order: reading_flags.DateOrder = None,
    time_unit: reading_flags.TimeUnit = None,
    spam_label: reading_flags.SpamLabel = None,
    genuine_label: reading_flags.GenuineLabel = None,
    random_labels: reading_flags.RandomLabels = False,
    unlabelled_genuine: reading_flags.UnlabelledGenuine = False,
    labels_by: reading_flags.LabelsBy = None,
    repeats: reading_flags.Repeats = None,
    skip_incomplete: reading_flags.SkipIncomplete = False,
    comments: reading_flags.Comments = None,
    product_id: reading_flags.ProductId = None,
    anonymous: reading_flags.Anonymous = None,
    not_anonymous: reading_flags.NotAnonymous = None,
) -> None:
    """Send reviews, labels and removals to a service that runs with --live.

    Tables are read as `graphexp build` reads them, and sent in the order reviews, labels, removals.
    Sending them again is safe. The exit code is 1 if any row was rejected.
    """
    _check_one_source(context)
    if kafka is None:
        from graphexp.cli.ingest_files import ingest_files

        paths: dict[str, Any] = {
            "reviews": reviews,
            "reviewers": reviewers,
            "products": products,
            "labels": labels,
            "removals": remove,
        }
        keywords = paths | reading_flags.reading_keywords(context)
        with flags.connect(server, token, tls, ca, cert, key) as client:
            has_failed = ingest_files(client, keywords, as_json=as_json)
    else:
        from graphexp.cli.ingest_kafka import ingest_topic
        from graphexp.kafka.settings import kafka_settings

        if topic is None:
            raise InputError("--kafka needs the name of a topic; give it with --topic.")
        settings = kafka_settings(
            kafka,
            topic,
            group=group,
            dead_letter_topic=dead_letter_topic,
            config_file=kafka_config,
            accept_loss=accept_loss,
        )
        with flags.connect(server, token, tls, ca, cert, key, retry_for=0) as client:
            has_failed = ingest_topic(client, settings, until_end=until_end, as_json=as_json)
    if has_failed:
        raise typer.Exit(FAILED)


def _check_one_source(context: typer.Context) -> None:
    """Require the flags for files or those for Kafka, and refuse any that would have no effect."""
    path_names = ["reviews", "labels", "remove", "reviewers", "products"]
    kafka_names = [
        "kafka",
        "topic",
        "group",
        "dead_letter_topic",
        "kafka_config",
        "accept_loss",
        "until_end",
    ]
    file_flags = _typed_flags(context, path_names + reading_flags.parameter_names())
    kafka_flags = _typed_flags(context, kafka_names)
    if file_flags and kafka_flags:
        raise InputError(
            f"{file_flags[0]} is for files and {kafka_flags[0]} for Kafka; leave one out."
        )
    for flag in ("--reviewers", "--products"):
        if flag in file_flags and "--reviews" not in file_flags:
            raise InputError(f"The priors in {flag} are sent with new reviews; give --reviews too.")
    if {"--reviews", "--labels", "--remove", "--kafka"}.isdisjoint(file_flags + kafka_flags):
        raise InputError(
            "Give files with --reviews, --labels or --remove, or a topic with --kafka BROKERS "
            "--topic NAME."
        )
    if [path for name in path_names for path in context.params[name] or ()].count("-") > 1:
        raise InputError("Standard input can be read only once; give - for one file at most.")


def _typed_flags(context: typer.Context, names: list[str]) -> list[str]:
    return [f"--{name.replace('_', '-')}" for name in names if flags.was_typed(context, name)]
