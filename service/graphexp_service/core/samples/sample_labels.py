"""Keeps the graph's labels in step with a sample's answers, and reads what other sources say.

An answer is stored first and sent second. The graph itself shows what is still to be sent, so any
replica can make up for one that crashed in between, or for events that Redis lost.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from graphexp.common.events import MAX_EVENTS_PER_REQUEST
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.label_records import DECISIONS_SOURCE, NO_SOURCE
from graphexp.errors import InputError, UnavailableError
from graphexp.runtime.labelling.answers import UNRECORDED, Analyst, Answer, OtherLabel
from graphexp.runtime.labelling.samples import Sample, source_of
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.ingesting import ingest
from graphexp_service.core.polling import pause_before_next_look

_OUTSIDER = Analyst("a correction from outside the console", "")
_CATCH_UP_SECONDS = 10


class _GraphLabel(NamedTuple):
    source: int
    sampled: bool
    spam: bool
    counts: bool


_ByReview = dict[str, list[_GraphLabel]]


async def with_other_labels(backend: Backend, samples: Sequence[Sample]) -> list[Sample]:
    """The same samples, with what other sources say of the reviews that they have labelled."""
    labelled = [each.items[place].review_id for each in samples for place in each.own_labels]
    if not labelled:
        return list(samples)
    in_graph = await _labels_in_graph(backend, labelled)
    draws = await backend.on_disk(backend.samples.draws)
    names = {id_digest(source_of(draw.id)): "another sample" for draw in draws}
    names[NO_SOURCE] = "a label without a source"
    names[DECISIONS_SOURCE] = "a moderator's decision"

    def others(sample: Sample, place: int) -> list[OtherLabel]:
        labels = in_graph[sample.items[place].review_id]
        # An answer that is still on its way will be the last change, and so will count.
        is_settled = sample.sent_weights or _sent(sample, labels) == sample.own_labels[place]
        return [
            OtherLabel(
                names.get(each.source, "another source"), each.spam, each.counts and is_settled
            )
            for each in labels
            if not _is_from(sample, each)
        ]

    return [
        replace(each, other_labels={place: others(each, place) for place in each.own_labels})
        for each in samples
    ]


async def send(backend: Backend, sample: Sample, places: Iterable[int], call: Call) -> Sample:
    """Send the sample's labels of these reviews, and return the sample as it then is.

    Two replicas' events for one review may overtake each other. So each looks again afterwards.
    """
    due = list(places)
    while due:
        sent = sample.own_labels
        await _ingest(backend, [_label(sample, place, sent.get(place)) for place in due], call)
        sample = await backend.on_disk(backend.samples.get, sample.id)
        due = [place for place in due if sample.own_labels.get(place) != sent.get(place)]
    return sample


async def send_afresh(backend: Backend, sample: Sample, place: int, call: Call) -> Sample:
    """Make a label the last that changed, so that it counts. A mere repeat would be no news."""
    withdrawal = _label(sample, place, is_spam=None)
    await _ingest(backend, [withdrawal, _label(sample, place, sample.own_labels[place])], call)
    return await send(backend, sample, [place], call)


async def send_missing(backend: Backend, sample: Sample, call: Call) -> Sample:
    """Send each label and each withdrawal that the graph lacks."""
    if sample.sent_weights:
        return sample
    review_ids = {each.place: sample.items[each.place].review_id for each in sample.answers}
    await _catch_up(backend)
    in_graph = await _labels_in_graph(backend, list(review_ids.values()))
    missing = [
        place
        for place, review_id in review_ids.items()
        if _sent(sample, in_graph[review_id]) != sample.own_labels.get(place)
    ]
    await _ingest(backend, _withdrawals_of_weighted(sample, in_graph), call)
    return await send(backend, sample, missing, call)


async def corrections_from_outside(backend: Backend, sample: Sample) -> list[Answer]:
    """For a sample that sent weights: the labels that have overruled its own, as answers.

    Its labels are about to be sent under a new source, where they would undo those corrections.
    """
    await _catch_up(backend)
    (compared,) = await with_other_labels(backend, [sample])
    return [
        Answer(place, "spam" if is_spam else "genuine", time.time(), _OUTSIDER)
        for place, is_spam in compared.labels.items()
        if is_spam != sample.own_labels[place]
    ]


def _withdrawals_of_weighted(sample: Sample, in_graph: _ByReview) -> list[pb.Label]:
    """What an earlier release sent for the sample has no source, and would outlast its answer."""
    withdrawals = []
    for answer in sample.answers:
        review_id = sample.items[answer.place].review_id
        labels = in_graph[review_id]
        if answer.analyst != UNRECORDED or not answer.is_label or _sent(sample, labels) is not None:
            continue
        as_sent = NO_SOURCE, True, answer.is_spam
        if any((label.source, label.sampled, label.spam) == as_sent for label in labels):
            withdrawals.append(pb.Label(review_id=review_id, sampled=True, withdrawn=True))
    return withdrawals


def _is_from(sample: Sample, label: _GraphLabel) -> bool:
    return label.sampled != bool(sample.against) and label.source == id_digest(source_of(sample.id))


def _sent(sample: Sample, labels: Iterable[_GraphLabel]) -> bool | None:
    """Whether the graph has spam as the sample's label of a review; None if it has none."""
    return next((label.spam for label in labels if _is_from(sample, label)), None)


def _label(sample: Sample, place: int, is_spam: bool | None) -> pb.Label:
    """None makes it a withdrawal."""
    item = sample.items[place]
    return pb.Label(
        review_id=item.review_id,
        spam=is_spam,
        withdrawn=is_spam is None,
        sampled=not sample.against,
        source=source_of(sample.id),
        draw=pb.Draw(
            after=sample.after,
            through=sample.through,
            known_through=sample.known_through,
            reviews=sum(stratum.unlabelled for stratum in sample.strata),
            stratum=item.stratum,
            stratum_reviews=sample.strata[item.stratum].unlabelled,
            of_disagreements=bool(sample.against),
        ),
    )


async def _ingest(backend: Backend, labels: Sequence[pb.Label], call: Call) -> None:
    for start in range(0, len(labels), MAX_EVENTS_PER_REQUEST):
        events = [pb.Event(label=each) for each in labels[start : start + MAX_EVENTS_PER_REQUEST]]
        receipt = (await ingest(backend, pb.IngestRequest(events=events), call)).receipt
        if receipt.rejected:
            raise InputError(receipt.rejected[0].reason)


async def _labels_in_graph(backend: Backend, review_ids: Sequence[str]) -> _ByReview:
    table = await asyncio.to_thread(backend.require_live().labels_of, sorted(set(review_ids)))
    labels: _ByReview = defaultdict(list)
    for review_id, *fields in table.select("review_id", *_GraphLabel._fields).iter_rows():
        labels[review_id].append(_GraphLabel(*fields))
    return labels


async def _catch_up(backend: Backend) -> None:
    """Wait until this replica knows of every label that the log has by now."""
    live, started = backend.require_live(), time.monotonic()
    newest = (await live.refresh()).position
    while max(live.window.position, live.window.start, backend.snapshot.position) < newest:
        if time.monotonic() - started > _CATCH_UP_SECONDS:
            raise UnavailableError(
                "The workers have not applied the latest labels yet. See that one is alive."
            )
        await pause_before_next_look(started)
