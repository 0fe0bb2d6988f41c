"""Screen: ingests one review, and explains it."""

from graphexp.errors import InputError, NotFoundError
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core import framing
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.erasing import without_erased
from graphexp_service.core.explaining import ask_worker
from graphexp_service.core.ingesting import ingest
from graphexp_service.core.validation import question_of


async def screen(backend: Backend, request: pb.ScreenRequest, call: Call) -> bytes:
    """Returns a serialised `ScreenResponse`, which has the bytes of an `ExplainResponse`."""
    backend.require_live()
    question = question_of(request, backend)  # A wrong option must not leave the review ingested.
    await backend.require_worker()
    ingesting = pb.IngestRequest()
    review = ingesting.events.add(review=request.review).review
    if not await without_erased(backend, ingesting.events):
        raise NotFoundError(
            "This review, or its account, has been erased, so it is not judged. If the person has "
            "come back, give the account a new id."
        )
    receipt = (await ingest(backend, ingesting, call)).receipt
    if receipt.rejected:
        raise InputError(receipt.rejected[0].reason)
    explanation = await ask_worker(backend, question, review.review_id, call, receipt.position)
    return framing.explain_response(explanation)
