"""Draws, lists and deletes the labelling samples."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from graphexp.engine.audit.running.window import RunningAudit
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.snapshot.store import read_index
from graphexp.errors import InputError, NotFoundError, SnapshotError
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.labelling.samples import Basis, Draw, Sample
from graphexp.runtime.live_log.log import EventLog
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.live.past_events import events_between
from graphexp_service.core.moving_to_disk import move_samples
from graphexp_service.core.samples import built_verdicts, drawing, sample_labels

_SAMPLES_PER_PAGE = 20


class Overview(NamedTuple):
    samples: list[Sample]
    """One page of them, newest first."""
    has_older: bool
    arrivals: int
    """The number of reviews that have arrived, and that no sample stands for."""
    unlabelled_arrivals: int
    arrivals_after: int
    """The position after which those arrived."""
    snapshot_obstacle: str
    """Why no sample can be drawn from the snapshot; empty if one can."""
    draws: int
    """The number of samples that were ever drawn."""
    new_detectors: list[str]
    """Those that a sample of the arrivals can go by, with the graph first."""
    built_detectors: list[str]
    """The same for a sample of the snapshot."""


async def overview(backend: Backend, page: int) -> Overview:
    live = backend.require_live()
    window, start, snapshot = live.window.journal(), live.window.start, backend.snapshot

    def summarise() -> Overview:
        draws = backend.samples.draws()
        newest_first = [draw for draw in reversed(draws) if not draw.is_deleted]
        from_page_on = newest_first[(page - 1) * _SAMPLES_PER_PAGE :]
        samples = backend.samples.samples_of(from_page_on[:_SAMPLES_PER_PAGE])
        has_older = len(from_page_on) > _SAMPLES_PER_PAGE
        arrivals, after = drawing.undrawn_arrivals(RunningAudit(window), start, draws)
        unlabelled = int((~arrivals["labelled"]).sum())
        return Overview(
            samples=samples,
            has_older=has_older,
            arrivals=len(arrivals),
            unlabelled_arrivals=unlabelled,
            arrivals_after=after,
            snapshot_obstacle=drawing.why_not_from_snapshot(snapshot),
            draws=len(draws),
            new_detectors=window.detectors,
            built_detectors=built_verdicts.detectors_of(backend.snapshots.path, snapshot, window),
        )

    found = await backend.on_disk(summarise)
    return found._replace(samples=await sample_labels.with_other_labels(backend, found.samples))


async def draw(
    backend: Backend,
    call: Call,
    basis: Basis,
    *,
    from_snapshot: bool,
    draws_seen: int | None = None,
) -> Sample:
    """Draw a sample, or return the one that a colleague or a first click has drawn meanwhile.

    `draws_seen` is `Overview.draws` as the caller last saw it; by default, as it is now.
    """
    live = backend.require_live()
    if basis.detector == basis.against:
        raise InputError("A detector never disagrees with itself. Choose two different ones.")
    if draws_seen is None:
        draws_seen = len(await backend.on_disk(backend.samples.draws))
    copy = None
    if from_snapshot:
        copy = await backend.with_catalogue(
            lambda audits: built_verdicts.copy_with_shadows(backend, audits, basis)
        )
    head = await live.refresh()
    admission = live.admission if copy is None else await backend.on_disk(Admission, copy)
    window, start = live.window.journal(), live.window.start

    def draw_and_store(redis: RedisConnection) -> Sample:
        move_samples(redis, backend.keys, backend.samples)  # Those are earlier draws too.
        store, log = backend.samples, EventLog(redis, backend.keys)
        read_events = partial(events_between, log, Ledger(backend.snapshots.path))
        while True:
            earlier = store.draws()
            for unseen in reversed(earlier[draws_seen:]):
                is_alike = (unseen.is_from_snapshot, unseen.basis) == (from_snapshot, basis.basis)
                if is_alike and not unseen.is_deleted:
                    return store.get(unseen.id)
            if from_snapshot:
                later_events = read_events(admission.snapshot.position, head.position)
                sample = drawing.draw_from_snapshot(
                    admission, later_events, head.position, basis, window.scores
                )
            else:
                audit = RunningAudit(window, admission.snapshot)
                sample = drawing.draw_from_arrivals(audit, basis, start, earlier, read_events)
            if store.add(sample, earlier):
                call.log_change("sample drawn", sample_id=sample.id, reviews=len(sample.items))
                return sample

    return await backend.with_redis_and_disk(draw_and_store)


def of_this_graph(backend: Backend, draws: list[Draw]) -> list[Draw]:
    """The labels of the others went with a graph that `build --replace` has replaced."""
    replaced_at = read_index(backend.snapshots.path).current_entry.replaced_at
    return [draw for draw in draws if draw.through >= replaced_at]


async def stored_sample(backend: Backend, sample_id: str) -> Sample:
    backend.require_live()
    return await backend.on_disk(backend.samples.get, sample_id)


async def get_sample(backend: Backend, sample_id: str) -> Sample:
    """With the labels of other sources, so that its rate agrees with the audits."""
    stored = await stored_sample(backend, sample_id)
    (sample,) = await sample_labels.with_other_labels(backend, [stored])
    return sample


async def delete(backend: Backend, sample_id: str, call: Call) -> None:
    """Its labels stay in the graph, so any that are not there yet are sent first."""
    backend.require_live()
    draws = await backend.on_disk(backend.samples.draws)
    for each in await backend.on_disk(of_this_graph, backend, draws):
        if each.id == sample_id and each.has_labels and not each.is_deleted:
            with suppress(NotFoundError, SnapshotError):  # A damaged file can still be deleted.
                sample = await stored_sample(backend, sample_id)
                await sample_labels.send_missing(backend, sample, call)
    await backend.on_disk(backend.samples.delete, sample_id)
    call.log_change("sample deleted", sample_id=sample_id)
