"""The labelling queue: draws samples, and turns their answers into weighted label events."""

import random
import time
from functools import partial
from typing import NamedTuple

from graphexp.engine.auditing.sampling import label_weight
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.snapshot.store import read_index
from graphexp.errors import InputError, NotFoundError
from graphexp.runtime.job_queue.link import Link
from graphexp.runtime.live_log.log import EventLog
from graphexp.runtime.live_log.samples import Answer, Choice, Draw, Item, Sample
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.ingesting import ingest
from graphexp_service.core.live import drawing
from graphexp_service.core.live.past_events import events_between

# The next review is any of so many, so that two analysts seldom get the same.
_HEAD_OF_QUEUE = 8
_SAMPLES_PER_PAGE = 20


class Overview(NamedTuple):
    samples: list[Sample]
    """One page of them, newest first."""
    has_older: bool
    arrivals: int
    """The number of reviews that have arrived, and that no sample stands for."""
    unlabelled_arrivals: int
    snapshot_obstacle: str
    """Why no sample can be drawn from the snapshot; empty if one can."""


async def overview(backend: Backend, page: int) -> Overview:
    live = backend.require_live()
    window, start, snapshot = live.window.journal(), live.window.start, backend.snapshot

    def summarise() -> Overview:
        draws = backend.samples.draws()
        newest_first = [draw for draw in reversed(draws) if not draw.is_deleted]
        from_page_on = newest_first[(page - 1) * _SAMPLES_PER_PAGE :]
        samples = backend.samples.samples_of(from_page_on[:_SAMPLES_PER_PAGE])
        has_older = len(from_page_on) > _SAMPLES_PER_PAGE
        arrivals, _after = drawing.undrawn_arrivals(window, start, draws)
        unlabelled = int((arrivals["weight"] == 0).sum())
        obstacle = drawing.why_not_from_snapshot(snapshot, _of_this_graph(backend, draws))
        return Overview(samples, has_older, len(arrivals), unlabelled, obstacle)

    return await backend.on_disk(summarise)


async def draw(backend: Backend, call: Call, *, from_snapshot: bool) -> Sample:
    live = backend.require_live()
    head = await live.refresh()
    admission, window, start = live.admission, live.window.journal(), live.window.start

    def draw_and_store(link: Link) -> Sample:
        backend.mover.move_samples(link)  # The new sample must not overlap those either.
        store, log = backend.samples, EventLog(link, backend.keys)
        read_events = partial(events_between, log, Ledger(backend.snapshots.path))
        earlier = store.draws()
        if from_snapshot:
            later_events = read_events(admission.snapshot.position, head.position)
            sample = drawing.draw_from_snapshot(
                admission, _of_this_graph(backend, earlier), later_events, head.position
            )
        else:
            sample = drawing.draw_from_arrivals(window, start, earlier, read_events)
        if not store.add(sample, earlier):
            raise InputError("Another sample has just been drawn. Label that one.")
        return sample

    sample = await backend.with_link_and_disk(draw_and_store)
    call.log_change("sample drawn", sample_id=sample.id, reviews=len(sample.items))
    return sample


def _of_this_graph(backend: Backend, draws: list[Draw]) -> list[Draw]:
    """The labels of the others went with a graph that `build --replace` has replaced."""
    replaced_at = read_index(backend.snapshots.path).current_entry.replaced_at
    return [draw for draw in draws if draw.through >= replaced_at]


async def get_sample(backend: Backend, sample_id: str) -> Sample:
    backend.require_live()
    return await backend.on_disk(backend.samples.get, sample_id)


async def delete(backend: Backend, sample_id: str, call: Call) -> None:
    """Its labels stay in the graph. So if it has any, its reviews are not drawn from again."""
    backend.require_live()
    await backend.on_disk(backend.samples.delete, sample_id)
    call.log_change("sample deleted", sample_id=sample_id)


def item_at(sample: Sample, place: int) -> Item:
    if not 0 <= place < len(sample.items):
        raise NotFoundError(f"The sample has only {len(sample.items):,} reviews. Check the link.")
    return sample.items[place]


def next_place(sample: Sample) -> int | None:
    """That of a review to label now; None if every one has its answer."""
    waiting = [place for place in range(len(sample.items)) if place not in sample.answers]
    return random.choice(waiting[:_HEAD_OF_QUEUE]) if waiting else None


async def answer(
    backend: Backend, sample_id: str, place: int, choice: Choice, call: Call
) -> Sample:
    """Label one review or skip it, and return the sample as it then is.

    One more label lowers the weight of all in its stratum, so those are sent again. The weights are
    thus right wherever the analyst stops.
    """
    sample = await get_sample(backend, sample_id)
    stratum = item_at(sample, place).stratum
    if choice == "skip" and place in sample.labels:  # A label event cannot be taken back.
        return sample
    given = Answer(choice, time.time())
    sent = _label_events(sample.with_answers({place: given}), stratum)
    if choice != "skip":  # The events go first, so that no stored answer lacks its event.
        await backend.on_disk(backend.samples.mark_labelled, sample_id)
        await _send(backend, sent, call)
    sample = await backend.on_disk(backend.samples.answer, sample_id, place, given)
    # Another analyst may have labelled in the same stratum meanwhile.
    while (due := _label_events(sample, stratum)) != sent:
        await _send(backend, due, call)
        sent, sample = due, await get_sample(backend, sample_id)
    return sample


def _label_events(sample: Sample, stratum: int) -> list[pb.Event]:
    items = sample.items
    labels = {
        items[place].review_id: is_spam
        for place, is_spam in sorted(sample.labels.items())
        if items[place].stratum == stratum
    }
    if not labels:
        return []
    weight = label_weight(sample.strata[stratum], len(labels))
    return [
        pb.Event(label=pb.Label(review_id=review_id, spam=is_spam, weight=weight))
        for review_id, is_spam in labels.items()
    ]


async def _send(backend: Backend, events: list[pb.Event], call: Call) -> None:
    receipt = (await ingest(backend, pb.IngestRequest(events=events), call)).receipt
    if receipt.rejected:
        raise InputError(receipt.rejected[0].reason)
