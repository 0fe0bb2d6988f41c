"""What a service can ask a worker besides an explanation, since only workers have the live graph.

A lookup takes the explainer and keyword arguments that JSON can hold, and returns bytes. It runs on
the thread of the explains, and no event is applied meanwhile, so it must be quick.
"""

import json
from collections.abc import Callable

from graphexp.engine.explainers import Explainer, LiveExplainer
from graphexp.errors import InputError, NotFoundError
from graphexp.runtime.job_queue.jobs.replies import Answer
from graphexp_worker.lookups import campaigns, decisions, reviews

_LOOKUPS: dict[str, Callable[..., bytes]] = campaigns.LOOKUPS | decisions.LOOKUPS | reviews.LOOKUPS


def look_up(name: str, explainer: Explainer | LiveExplainer, arguments: str) -> Answer:
    try:
        return _LOOKUPS[name](explainer, **json.loads(arguments))
    except (InputError, NotFoundError) as error:
        return error
