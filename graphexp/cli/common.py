"""Flags that several commands take."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from graphexp.errors import InputError

if TYPE_CHECKING:
    from graphexp.client import Client


def _search(text: str, **settings: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="Search", **settings)


def _source(text: str, **settings: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="Where to run", show_default=False, **settings)


SnapshotDir = Annotated[
    Path | None, _source("Run in this process, on this snapshot.", metavar="DIR")
]
Server = Annotated[
    str | None, _source("Call this service.", metavar="HOST:PORT", envvar="GRAPHEXP_SERVER")
]
Token = Annotated[
    str | None, _source("A bearer token; prefer the variable.", envvar="GRAPHEXP_TOKEN")
]
Tls = Annotated[
    bool,
    typer.Option("--tls", help="Use TLS.", envvar="GRAPHEXP_TLS", rich_help_panel="Where to run"),
]
Ca = Annotated[Path | None, _source("Use TLS, and trust this authority.", envvar="GRAPHEXP_CA")]
Cert = Annotated[Path | None, _source("A client certificate.", envvar="GRAPHEXP_CERT")]
Key = Annotated[Path | None, _source("Its private key.", envvar="GRAPHEXP_KEY")]

Method = Annotated[str, _search("ge-g, ge-l or exact.")]
Size = Annotated[int, _search("The most nodes in a tree, 1 to 16.")]
Beam = Annotated[int, _search("Trees kept at each step, 1 to 32.")]
Prune = Annotated[float, _search("The share of candidates that the paper's pruning drops.")]
Variant = Annotated[str, _search("GE-L's shape: auto, chain, star or tree.")]
Tolerance = Annotated[float | None, _search("Stop at the smallest tree within this distance.")]
Budget = Annotated[int, _search("The most steps of exact search per target.")]

Json = Annotated[bool, typer.Option("--json", help="Print JSON, one message a line.")]
IdsFrom = Annotated[
    str | None, typer.Option(metavar="FILE", help="Read ids from a file; - is stdin.")
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Write report.html, report.json and reviews.parquet here."),
]
Csv = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the rows as CSV.")]


def connect(
    server: str | None,
    token: str | None,
    tls: bool,
    ca: Path | None,
    cert: Path | None,
    key: Path | None,
) -> "Client":
    from graphexp.client import Client

    if server is None:
        raise InputError("Give --server HOST:PORT, or --snapshot DIR where the command has it.")
    return Client(server, token=token, tls=tls, ca=ca, cert=cert, key=key)


def check_one_source(context: typer.Context, snapshot: Path | None, server: str | None) -> None:
    """A server that only the environment names gives way to --snapshot."""
    source = context.get_parameter_source("server")
    if (snapshot and source and source.name == "COMMANDLINE") or not (snapshot or server):
        raise InputError("Give either --snapshot DIR to run here, or --server HOST:PORT.")


def search_keywords(context: typer.Context) -> dict[str, Any]:
    """The search flags of the running command, checked before any work starts."""
    from graphexp.common.options import SearchKeywords, SearchOptions

    keywords = {name: context.params[name] for name in SearchKeywords.__annotations__}
    SearchOptions(**keywords)
    return keywords
