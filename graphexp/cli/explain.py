"""`graphexp explain`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from graphexp.cli import common
from graphexp.cli.output import compile_notice, remark, show, style
from graphexp.common.options import FreshReview, SearchOptions, Target
from graphexp.common.program import FAILED, complain
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    from graphexp.client import Client

_MOST_ON_A_PAGE = 200

Answers = tuple[Iterable[pb.Explanation], Callable[[str], pb.SnapshotInfo]]


def explain(
    context: typer.Context,
    ids: Annotated[
        list[str] | None,
        typer.Argument(help="Put -- before an id that starts with a dash.", metavar="[ID]..."),
    ] = None,
    ids_from: common.IdsFrom = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Every review, or every unobserved node.")
    ] = False,
    fresh: Annotated[
        tuple[str, str, float] | None,
        typer.Option(metavar="REVIEWER PRODUCT PRIOR", help="A review newer than the snapshot."),
    ] = None,
    kind: Annotated[
        str | None, typer.Option(help="reviewer or product, if the ids are not reviews.")
    ] = None,
    threshold: Annotated[
        float | None, typer.Option(help="For verdicts; by default the top tenth is flagged.")
    ] = None,
    as_json: common.Json = False,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a page to explore.")
    ] = None,
    snapshot: common.SnapshotDir = None,
    server: common.Server = None,
    token: common.Token = None,
    tls: common.Tls = False,
    ca: common.Ca = None,
    cert: common.Cert = None,
    key: common.Key = None,
    method: common.Method = "ge-g",
    size: common.Size = 5,
    beam: common.Beam = 3,
    prune: common.Prune = 0.0,
    variant: common.Variant = "auto",
    tolerance: common.Tolerance = None,
    budget: common.Budget = 1_000_000,
) -> None:
    """Say why nodes have their beliefs. An unknown id fails alone, and the exit code is then 1."""
    common.check_one_source(context, snapshot, server)
    search = common.search_keywords(context)
    if [bool(ids), ids_from is not None, everything, fresh is not None].count(True) != 1:
        raise InputError("Give one of: ids, --ids-from FILE, --all, or --fresh.")
    if everything and kind:
        raise InputError("--all takes no --kind; list the ids instead.")
    targets: list[Target] | None = None if everything else list(ids or ())
    if ids_from is not None:
        from graphexp.inputs.tables import read_ids

        targets = list(read_ids(ids_from))
    if fresh:
        targets = [FreshReview(reviewer_id=fresh[0], product_id=fresh[1], prior=fresh[2])]
    if html and (targets is None or len(targets) > _MOST_ON_A_PAGE):
        raise InputError(
            f"--html takes at most {_MOST_ON_A_PAGE} ids; for more, use `graphexp audit --out`."
        )

    question = {"kind": kind, "threshold": threshold}
    with ExitStack() as stack:
        if snapshot:
            stack.enter_context(compile_notice())
            answers = _here(snapshot, targets, SearchOptions(**search), question)
        else:
            client = stack.enter_context(common.connect(server, token, tls, ca, cert, key))
            answers = _remote(client, targets, {**question, **search})
        _present(answers, as_json=as_json, html=html)


def _here(
    folder: Path, targets: Iterable[Target] | None, options: SearchOptions, question: dict[str, Any]
) -> Answers:
    from graphexp.engine.search import explain_each
    from graphexp.engine.snapshot import open_snapshot

    snapshot = open_snapshot(folder)
    if targets is None:
        targets = map(snapshot.index.id_of, snapshot.default_targets())
    return explain_each(snapshot, targets, options, **question), lambda _: snapshot.info()


def _remote(client: "Client", targets: list[Target] | None, keywords: dict[str, Any]) -> Answers:
    if targets is not None and len(targets) == 1:
        return [client.explain(targets[0], **keywords)], client.get_snapshot
    return client.explain_stream(
        _all_ids(client) if targets is None else targets, **keywords
    ), client.get_snapshot


def _all_ids(client: "Client") -> Iterator[str]:
    """Only an audit lists a snapshot's ids, so run the cheapest there is."""
    for table in client.audit_tables(client.submit_audit(size=1, beam=1).audit_id):
        yield from table.to_series(0)


def _present(answers: Answers, *, as_json: bool, html: Path | None) -> None:
    explanations, describe = answers[0], cache(answers[1])
    if as_json:
        from graphexp.common.answers import to_json
        from graphexp.common.convergence import convergence_warning
    else:
        from graphexp.outputs.terminal.views import explanation_text
    if html:  # Before printing, which ends the program if the reader closes the pipe.
        explanations = list(explanations)
        if kept := [found for found in explanations if not found.HasField("error")]:
            _write_page(html, kept, describe(kept[0].snapshot_id))
    shown = failures = 0
    for explanation in explanations:
        if explanation.HasField("error"):
            complain(explanation.error.message)
            failures += 1
            continue
        info = describe(explanation.snapshot_id)
        if as_json and not shown and not info.converged:
            remark(f"WARNING: {convergence_warning(info)}")
        show(
            to_json(explanation)
            if as_json
            else "\n" * bool(shown) + explanation_text(explanation, info, **style())
        )
        shown += 1
    if failures:
        raise typer.Exit(FAILED)


def _write_page(path: Path, explanations: list[pb.Explanation], info: pb.SnapshotInfo) -> None:
    from graphexp.common.durable import replacing, writing_to
    from graphexp.outputs.pages.render import explanation_page

    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_text(explanation_page(explanations, info), encoding="utf-8")
    remark(f"Wrote {path}")
