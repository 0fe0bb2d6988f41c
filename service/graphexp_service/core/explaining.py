"""Explain: one target, one job."""

import asyncio
import json

from graphexp.common.options import Target
from graphexp.errors import GraphExpError
from graphexp.runtime.job_queue.jobs.explain_jobs import Question
from graphexp.runtime.job_queue.jobs.replies import Answer
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core import framing
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.validation import question_of, target_of


async def explain(backend: Backend, request: pb.ExplainRequest, call: Call) -> bytes:
    """Returns a serialised `ExplainResponse`."""
    question, target = question_of(request, backend), target_of(request, request.kind, backend)
    explanation = await ask_worker(backend, question, target, call, request.min_position)
    return framing.explain_response(explanation)


async def look_up(
    backend: Backend, lookup: str, arguments: dict[str, object], call: Call, min_position: int = 0
) -> bytes:
    """Return what the worker's lookup of this name answers, given these keyword arguments."""
    question = question_of(pb.ExplainRequest(), backend)._replace(lookup=lookup)
    return await ask_worker(backend, question, json.dumps(arguments), call, min_position)


async def ask_worker(
    backend: Backend, question: Question, target: Target, call: Call, min_position: int = 0
) -> bytes:
    """Queue a job about one target, and return the worker's answer."""
    await backend.require_worker()
    position = await backend.position_to_reflect(min_position)
    answered: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()

    def on_answers(answers: list[Answer]) -> None:
        # A cancelled call keeps its place until now, since its job is still in the queue.
        backend.waiting_explains.leave()
        if not answered.done():
            answered.set_result(answers[0])

    backend.waiting_explains.enter()
    backend.dispatcher.send(question, [target], call, on_answers, position)
    answer = await answered
    if isinstance(answer, GraphExpError):
        raise answer
    return answer
