"""The flags that several commands take, and what to do with their values."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from graphexp.errors import InputError

if TYPE_CHECKING:
    from graphexp.client import Client

# The titles of the groups in which `--help` shows these flags.
_SOURCE_PANEL = "Where to run"
_SEARCH_PANEL = "Search"


def options_under(title: str) -> Callable[..., Any]:
    """A function that declares options, which `--help` shows together under `title`."""

    def option(metavar: str | None, help_text: str, *flag_names: str, **settings: Any) -> Any:
        return typer.Option(
            *flag_names,
            metavar=metavar,
            help=help_text,
            rich_help_panel=title,
            show_default=False,
            **settings,
        )

    return option


def _source_option(help_text: str, **settings: Any) -> Any:
    return typer.Option(
        help=help_text, rich_help_panel=_SOURCE_PANEL, show_default=False, **settings
    )


def _search_option(help_text: str) -> Any:
    return typer.Option(help=help_text, rich_help_panel=_SEARCH_PANEL)


SnapshotDir = Annotated[
    str | None,
    _source_option(
        "Run in this process, on this snapshot: a folder or an s3:// URL.", metavar="DIR"
    ),
]
Server = Annotated[
    str | None,
    _source_option(
        "Call the service at this address.", metavar="HOST:PORT", envvar="GRAPHEXP_SERVER"
    ),
]
Token = Annotated[
    str | None,
    _source_option(
        "The token to send to the service. Prefer the environment variable, since other users of "
        "this machine can see a command line.",
        envvar="GRAPHEXP_TOKEN",
    ),
]
Tls = Annotated[
    bool,
    typer.Option(
        "--tls",
        help="Use TLS, and trust the system's certificate authorities.",
        envvar="GRAPHEXP_TLS",
        rich_help_panel=_SOURCE_PANEL,
    ),
]
Ca = Annotated[
    Path | None,
    _source_option(
        "Use TLS, and trust the certificate authority in this file.", envvar="GRAPHEXP_CA"
    ),
]
Cert = Annotated[
    Path | None,
    _source_option(
        "The file with your client certificate, for mutual TLS.", envvar="GRAPHEXP_CERT"
    ),
]
Key = Annotated[
    Path | None, _source_option("The file with the private key of --cert.", envvar="GRAPHEXP_KEY")
]

Method = Annotated[str, _search_option("How to search for trees: ge-g, ge-l or exact.")]
Size = Annotated[int, _search_option("The most nodes in a tree, from 1 to 16.")]
Beam = Annotated[int, _search_option("The number of trees kept at each step, from 1 to 32.")]
Prune = Annotated[
    float,
    _search_option(
        "The share of the worst candidates to drop, as the paper does. This is slower than 0, and "
        "can lose the best tree."
    ),
]
Variant = Annotated[str, _search_option("The form of ge-l's trees: auto, chain, star or tree.")]
Tolerance = Annotated[
    float | None, _search_option("Stop at the smallest tree whose distance is at most this.")
]
Budget = Annotated[int, _search_option("The most steps that exact search spends on one target.")]

Json = Annotated[bool, typer.Option("--json", help="Print JSON, one object on each line.")]
IdsFrom = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FILE",
        help="Read the ids from this file, or from standard input for -. You can repeat this flag.",
    ),
]
Out = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="Write report.html, report.json and reviews.parquet into this folder."
    ),
]
Csv = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write a row for each audited review to this CSV file."),
]


def connect(
    server: str | None,
    token: str | None,
    tls: bool,
    ca: Path | None,
    cert: Path | None,
    key: Path | None,
    **settings: Any,
) -> "Client":
    """Make a client from the values of the flags of these names, and any further `settings`."""
    from graphexp.client import Client

    if server is None:
        raise InputError(
            "This command calls a service. Give its address with --server HOST:PORT, or set "
            "GRAPHEXP_SERVER."
        )
    return Client(server, token=token, tls=tls, ca=ca, cert=cert, key=key, **settings)


def was_typed(context: typer.Context, name: str) -> bool:
    """Whether a parameter's value is from the command line, not the environment or a default."""
    source = context.get_parameter_source(name)
    return source is not None and source.name == "COMMANDLINE"


def check_one_source(context: typer.Context, snapshot: str | None, server: str | None) -> None:
    """Require either `--snapshot` or `--server`.

    `--snapshot` may overrule a server that only the environment names.
    """
    if (snapshot and was_typed(context, "server")) or not (snapshot or server):
        raise InputError(
            "Give either --snapshot DIR to run in this process, or --server HOST:PORT to call a "
            "service."
        )


def search_keywords(context: typer.Context) -> dict[str, Any]:
    """Collect the running command's search flags, from `--method` to `--budget`, as keywords."""
    from graphexp.common.options import SearchKeywords, SearchOptions

    keywords = {name: context.params[name] for name in SearchKeywords.__annotations__}
    SearchOptions(**keywords)  # This refuses a wrong value now, before any work starts.
    return keywords
