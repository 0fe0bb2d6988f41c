"""The flags that several commands take, and what to do with their values."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from graphexp.common.options import SearchOptions
from graphexp.errors import InputError

if TYPE_CHECKING:
    from graphexp.client import Client


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass whose fields are flags. Typer sees only the fields."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{flag.name: values.pop(flag.name) for flag in fields(group)})
        command(**values)

    by_keyword = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    run.__signature__ = inspect.Signature(by_keyword)  # type: ignore[attr-defined]
    return run


def options_under(title: str) -> Callable[..., Any]:
    """A function that declares options, which `--help` shows together under `title`."""

    def option(metavar: str | None, help_text: str, *flag_names: str, **settings: Any) -> Any:
        settings.setdefault("show_default", False)
        return typer.Option(
            *flag_names, metavar=metavar, help=help_text, rich_help_panel=title, **settings
        )

    return option


_source_option = options_under("Where to run")
_search_option = partial(options_under("Search"), None, show_default=True)


@dataclass(frozen=True)
class Service:
    """The service to call, and how."""

    server: Annotated[
        str | None,
        _source_option("HOST:PORT", "Call the service at this address.", envvar="GRAPHEXP_SERVER"),
    ] = None
    token: Annotated[
        str | None,
        _source_option(
            None,
            "The token to send to the service. Prefer the environment variable, since other users "
            "of this machine can see a command line.",
            envvar="GRAPHEXP_TOKEN",
        ),
    ] = field(default=None, repr=False)
    tls: Annotated[
        bool,
        _source_option(
            None,
            "Use TLS, and trust the system's certificate authorities.",
            "--tls",
            envvar="GRAPHEXP_TLS",
        ),
    ] = False
    ca: Annotated[
        Path | None,
        _source_option(
            "FILE", "Use TLS, and trust this certificate authority.", envvar="GRAPHEXP_CA"
        ),
    ] = None
    cert: Annotated[
        Path | None,
        _source_option("FILE", "Your client certificate, for mutual TLS.", envvar="GRAPHEXP_CERT"),
    ] = None
    key: Annotated[
        Path | None, _source_option("FILE", "The private key of --cert.", envvar="GRAPHEXP_KEY")
    ] = None

    def connect(self, **settings: Any) -> "Client":
        """Make a client from these flags, and any further `settings`."""
        from graphexp.client import Client

        if self.server is None:
            raise InputError(
                "This command calls a service. Give its address with --server HOST:PORT, or set "
                "GRAPHEXP_SERVER."
            )
        access = dict(vars(self))
        return Client(access.pop("server"), **access, **settings)


@dataclass(frozen=True)
class Search:
    """The fields of `SearchOptions`."""

    method: Annotated[str, _search_option("How to search for trees: ge-g, ge-l or exact.")] = "ge-g"
    size: Annotated[int, _search_option("The most nodes in a tree, from 1 to 16.")] = 5
    beam: Annotated[int, _search_option("The number of trees kept at each step, from 1 to 32.")] = 3
    prune: Annotated[
        float,
        _search_option(
            "The share of the worst candidates to drop, as the paper does. This is slower than 0, "
            "and can lose the best tree."
        ),
    ] = 0.0
    variant: Annotated[
        str, _search_option("The form of ge-l's trees: auto, chain, star or tree.")
    ] = "auto"
    tolerance: Annotated[
        float | None, _search_option("Stop at the smallest tree whose distance is at most this.")
    ] = None
    budget: Annotated[
        int, _search_option("The most steps that exact search spends on one target.")
    ] = 1_000_000

    def __post_init__(self) -> None:
        SearchOptions(**vars(self))  # This refuses a wrong value now, before any work starts.


SnapshotDir = Annotated[
    str | None,
    _source_option("DIR", "Run in this process, on this snapshot: a folder or an s3:// URL."),
]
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
Xlsx = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="Write the same rows to this workbook, in which a spreadsheet alters no id.",
    ),
]


def _was_typed(context: typer.Context, name: str) -> bool:
    """Whether a parameter's value is from the command line, not the environment or a default."""
    source = context.get_parameter_source(name)
    return source is not None and source.name == "COMMANDLINE"


def typed_flags(context: typer.Context, *groups: Any) -> list[str]:
    """The flags of these groups that the command line has, such as `--time-unit`."""
    names = {flag.name for group in groups for flag in fields(group)}
    typed = {name for name in names if _was_typed(context, name)}
    return [flag.opts[0] for flag in context.command.params if flag.name in typed]


def check_one_source(context: typer.Context, snapshot: str | None, server: str | None) -> None:
    """Require either `--snapshot` or `--server`.

    `--snapshot` may overrule a server that only the environment names.
    """
    if (snapshot and _was_typed(context, "server")) or not (snapshot or server):
        raise InputError(
            "Give either --snapshot DIR to run in this process, or --server HOST:PORT to call a "
            "service."
        )
