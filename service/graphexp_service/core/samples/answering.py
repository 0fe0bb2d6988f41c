"""Hands out a sample's reviews, each to one person, and takes and withdraws their answers."""

import time
from collections.abc import Callable, Sequence

from graphexp.errors import LimitError, UnavailableError
from graphexp.runtime.labelling.answers import Analyst, Answer, Choice
from graphexp.runtime.labelling.review_leases import lease
from graphexp.runtime.labelling.samples import Sample
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.samples import sample_labels


async def lease_one(
    backend: Backend, sample: Sample, analyst: Analyst, places: Sequence[int]
) -> int | None:
    """The one of these places that is now the analyst's; None if others have them all."""
    return await backend.with_redis(
        lambda redis: lease(redis, backend.keys, sample.id, analyst, places)
    )


async def answer(
    backend: Backend,
    sample: Sample,
    place: int,
    choice: Choice,
    *,
    analyst: Analyst,
    seen: int,
    insists: bool,
    call: Call,
) -> Sample:
    """Label one review or skip it, and return the sample as it then is.

    `seen` is the number of answers that the sample had when the analyst was shown the review.
    `insists` says that the analyst saw another source overrule this very choice.
    """
    sample.item_at(place)
    given = Answer(place, choice, time.time(), analyst)

    def change(stored: Sample) -> Sample:
        return stored.with_answer(given, seen=seen)

    if not given.is_label:
        return await backend.on_disk(backend.samples.edit, sample.id, change)
    sample = await _change_label(backend, sample, place, change, call)
    if insists and sample.own_labels.get(place) == given.is_spam:
        return await sample_labels.send_afresh(backend, sample, place, call)
    return sample


async def withdraw(
    backend: Backend, sample: Sample, number: int, *, analyst: Analyst, call: Call
) -> Sample:
    """Take back an answer, whoever gave it. `number` is its index in the sample's answers."""
    withdrawn, now = sample.answer_at(number), time.time()

    def change(stored: Sample) -> Sample:
        return stored.with_withdrawal(number, analyst, now)

    if withdrawn.is_label:
        sample = await _change_label(backend, sample, withdrawn.place, change, call)
    else:
        sample = await backend.on_disk(backend.samples.edit, sample.id, change)
    call.log_change("answer withdrawn", sample_id=sample.id, answer=number + 1)
    return sample


async def _change_label(
    backend: Backend, sample: Sample, place: int, change: Callable[[Sample], Sample], call: Call
) -> Sample:
    sent_weights, corrections = sample.sent_weights, []
    if sent_weights:
        corrections = await sample_labels.corrections_from_outside(backend, sample)
    await backend.on_disk(backend.samples.mark_labelled, sample.id)
    sample = await backend.on_disk(
        backend.samples.edit,
        sample.id,
        lambda stored: change(stored.without_weights(corrections)),
    )
    try:
        if sent_weights:
            return await sample_labels.send_missing(backend, sample, call)
        return await sample_labels.send(backend, sample, [place], call)
    except (UnavailableError, LimitError) as error:
        raise type(error)(
            f"Your change is kept, and will reach the graph by itself. It cannot yet: {error}"
        ) from None
