"""`graphexp explain`: explain nodes in this process or through a service, and print why."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from graphexp.cli import flags
from graphexp.cli.output import (
    compile_kernels,
    compile_notice,
    remark,
    show,
    terminal_style,
    write_text,
)
from graphexp.common.links import read_key
from graphexp.common.options import FreshReview, SearchOptions, Target
from graphexp.common.program import FAILED, complain
from graphexp.common.rating_words import shown_reviews
from graphexp.errors import InputError
from graphexp.runtime.daemon.flags import LinkKeyFlag
from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    from graphexp.client import Client

_MAX_IDS_ON_A_PAGE = 200
_EXPLANATIONS_PER_LOOKUP = 200

_Details = dict[str, pb.ReviewDetails]


class _Source(NamedTuple):
    """Some explanations, and where to look up what is shown beside them."""

    explanations: Iterable[pb.Explanation]
    info_of: Callable[[str], pb.SnapshotInfo]
    """Takes a snapshot's id. A service may swap snapshots between two answers."""
    details_of: Callable[[list[pb.Explanation]], _Details]


@flags.with_groups
def explain(
    context: typer.Context,
    ids: Annotated[
        list[str] | None,
        typer.Argument(
            help="The ids to explain. Put -- before an id that starts with a dash.",
            metavar="[ID]...",
        ),
    ] = None,
    ids_from: flags.IdsFrom = None,
    explain_all: Annotated[
        bool,
        typer.Option(
            "--all", help="Explain every review, or in any other graph every unobserved node."
        ),
    ] = False,
    fresh: Annotated[
        tuple[str, str, float] | None,
        typer.Option(
            metavar="REVIEWER PRODUCT PRIOR",
            help="Explain a review that is newer than the snapshot, from the ids of its reviewer "
            "and its product, and its spam prior.",
        ),
    ] = None,
    fresh_rated: Annotated[
        tuple[str, str, float, str] | None,
        typer.Option(
            metavar="REVIEWER PRODUCT RATING TIME",
            help="As --fresh, but compute the prior from the rating and the time, which is in ISO "
            "8601.",
        ),
    ] = None,
    link: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND=VALUE",
            help="A link of the fresh review, such as device=d1. Repeat it for each kind.",
        ),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            help="What the ids are, if they are not reviews: reviewer, product, or a kind of link "
            "such as device."
        ),
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            help="Count a review as flagged if its spam belief is at least this. By default, the "
            "top tenth of the reviews is flagged."
        ),
    ] = None,
    at: Annotated[
        int | None,
        typer.Option(
            min=0,
            metavar="POSITION",
            help="Give again the answer that the live graph gave at this position. --snapshot "
            "must be its store.",
        ),
    ] = None,
    as_json: flags.Json = False,
    html: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Also write the explanations to this interactive web page."
        ),
    ] = None,
    snapshot: flags.SnapshotDir = None,
    link_key_file: LinkKeyFlag = None,
    *,
    service: flags.Service,
    search: flags.Search,
) -> None:
    """Say why reviews, or other nodes, have their beliefs.

    If an id is unknown, the others are still explained, and the exit code is 1.
    """
    flags.check_one_source(context, snapshot, service.server)
    fresh_reviews = _fresh_reviews(fresh, fresh_rated, link or [])
    targets = _chosen_targets(ids, ids_from, explain_all, fresh_reviews, kind)
    if html and (targets is None or len(targets) > _MAX_IDS_ON_A_PAGE):
        raise InputError(
            f"--html takes at most {_MAX_IDS_ON_A_PAGE} ids; for more, use `graphexp audit --out`."
        )

    if at is not None and (snapshot is None or targets is None):
        raise InputError("--at needs --snapshot STORE, and ids, --ids-from or --fresh.")

    if snapshot:
        with compile_notice():
            source = _explain_in_process(
                snapshot, at, targets, kind, threshold, vars(search), read_key(link_key_file)
            )
            _present(source, as_json=as_json, html=html)
    else:
        with service.connect() as client:
            explanations = _explain_on_server(client, targets, kind, threshold, vars(search))
            source = _Source(
                explanations,
                cache(client.get_snapshot),
                lambda some: client.describe_reviews(shown_reviews(some)),
            )
            _present(source, as_json=as_json, html=html)


def _chosen_targets(
    ids: list[str] | None,
    ids_from: list[str] | None,
    explain_all: bool,
    fresh: list[Target],
    kind: str | None,
) -> list[Target] | None:
    """The targets that the command line names, or None for `--all`."""
    ways_to_choose = [bool(ids), ids_from is not None, explain_all]
    if ways_to_choose.count(True) + len(fresh) != 1:
        raise InputError(
            "Say what to explain in exactly one way: with ids, --ids-from FILE, --all, --fresh or "
            "--fresh-rated."
        )
    if explain_all:
        if kind:
            raise InputError(
                "--all cannot be used with --kind. To explain nodes of another kind, list their "
                "ids, or give --ids-from FILE."
            )
        return None
    if ids_from is not None:
        from graphexp.inputs.tables import read_ids

        return list(read_ids(ids_from))
    return fresh or list(ids or ())


def _fresh_reviews(
    with_prior: tuple[str, str, float] | None,
    rated: tuple[str, str, float, str] | None,
    links: list[str],
) -> list[Target]:
    if links and not (with_prior or rated):
        raise InputError("--link needs --fresh or --fresh-rated. To explain a link, use --kind.")
    values = dict(link.split("=", 1) for link in links if "=" in link)
    if len(values) < len(links):
        raise InputError("Give each --link as KIND=VALUE, such as device=d1, and each kind once.")
    reviews: list[Target] = []
    if with_prior:
        reviewer_id, product_id, prior = with_prior
        reviews.append(
            FreshReview(reviewer_id=reviewer_id, product_id=product_id, prior=prior, links=values)
        )
    if rated:
        reviewer_id, product_id, rating, time = rated
        review = FreshReview(
            reviewer_id=reviewer_id, product_id=product_id, rating=rating, time=time, links=values
        )
        reviews.append(review)
    return reviews


def _explain_in_process(
    folder: str,
    position: int | None,
    targets: Iterable[Target] | None,
    kind: str | None,
    threshold: float | None,
    search: dict[str, Any],
    link_key: bytes | None,
) -> _Source:
    from graphexp.engine.explainers import explainer_at
    from graphexp.engine.live.ledger import open_with_ledger

    options = SearchOptions(**search)
    current, ledger = open_with_ledger(folder)
    compile_kernels(current, options, live=ledger is not None)
    source = current if ledger is None and position is None else folder
    explainer = explainer_at(source, position, link_key)
    info = explainer.snapshot.info()
    if targets is None:
        targets = explainer.default_ids()
    explanations = explainer.explain_each(targets, options, kind=kind, threshold=threshold)
    return _Source(explanations, lambda _snapshot_id: info, explainer.details_of)


def _explain_on_server(
    client: "Client",
    targets: list[Target] | None,
    kind: str | None,
    threshold: float | None,
    search: dict[str, Any],
) -> Iterable[pb.Explanation]:
    if targets is not None and len(targets) == 1:
        return [client.explain(targets[0], kind=kind, threshold=threshold, **search)]
    streamed = _all_ids_on_server(client) if targets is None else targets
    return client.explain_stream(streamed, kind=kind, threshold=threshold, **search)


def _all_ids_on_server(client: "Client") -> Iterator[str]:
    """A service lists a snapshot's ids only in an audit's rows, so run the cheapest audit."""
    audit = client.submit_audit(size=1, beam=1)
    for table in client.audit_tables(audit.audit_id):
        yield from table.to_series(0)  # The first column holds the ids.


def _present(source: _Source, *, as_json: bool, html: Path | None) -> None:
    """Write the page if there is to be one, and print each explanation or its error."""
    # The page comes first, because printing ends the program if its reader closes the pipe.
    if html:
        source = source._replace(explanations=list(source.explanations))
        succeeded = [answer for answer in source.explanations if not answer.HasField("error")]
        if succeeded:
            _write_page(html, succeeded, source)
    _print_each(source, as_json=as_json)


def _print_each(source: _Source, *, as_json: bool) -> None:
    if as_json:
        from graphexp.common.answers import to_json
        from graphexp.common.convergence import convergence_warning
    else:
        from graphexp.outputs.terminal.explanation import explanation_text

    is_first = True
    any_failed = False
    for explanation, details in _with_details(source, are_needed=not as_json):
        if explanation.HasField("error"):
            complain(explanation.error.message)
            any_failed = True
            continue
        info = source.info_of(explanation.snapshot_id)
        if as_json:
            if is_first and not info.converged:  # The text view has this warning in it.
                remark(f"WARNING: {convergence_warning(info)}")
            show(to_json(explanation))
        else:
            text = explanation_text(explanation, info, details, **terminal_style())
            show(text if is_first else "\n" + text)
        is_first = False
    if any_failed:
        raise typer.Exit(FAILED)


def _with_details(
    source: _Source, *, are_needed: bool
) -> Iterator[tuple[pb.Explanation, _Details]]:
    remaining = iter(source.explanations)
    while some := list(islice(remaining, _EXPLANATIONS_PER_LOOKUP if are_needed else 1)):
        details = source.details_of(some) if are_needed else {}
        yield from ((explanation, details) for explanation in some)


def _write_page(path: Path, explanations: list[pb.Explanation], source: _Source) -> None:
    from graphexp.outputs.pages.render import explanation_page

    info = source.info_of(explanations[0].snapshot_id)
    page = explanation_page(explanations, info, source.details_of(explanations))
    write_text(path, page)
    remark(f"Wrote {path}")
