"""An explain job that the last release left in the queue can be read."""

from graphexp.runtime.job_queue.jobs.explain_jobs import ExplainJob


def test_one_with_a_review_page_and_no_min_position_is_an_explain():
    question = (
        b'{"snapshot_id": "9d05f46d9c5c994e", "options": {}, "kind": "reviewer", '
        b'"threshold": null, "review_page": 2}'
    )
    route = b'["service", 1, 1000, "request", false]'
    job = ExplainJob.from_stored({b"route": route, b"question": question, b"targets": b'["u1"]'})
    assert (job.targets, job.question.lookup, job.min_position) == (["u1"], "", 0)
