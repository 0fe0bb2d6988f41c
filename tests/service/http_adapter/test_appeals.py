"""Appeals through a live service: the client, the command and the console."""

import json
from pathlib import Path

import pytest

import graphexp
from graphexp import Client, Decision, NewReview, Removal
from graphexp.cli.appeal import appeal
from graphexp.errors import (
    InputError,
    LimitError,
    NotFoundError,
    PermissionDeniedError,
)
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.limits import MAX_OPEN_APPEALS
from tests.outputs.views import HOSTILE
from tests.support.appeals import EXAMPLE_TEMPLATE
from tests.support.commands import invoke
from tests.support.platforms import platform
from tests.support.servers import redis_call, running, stopped, token_of
from tests.support.tools import eventually

RIGHTS = {"all": "explain,ingest,decide", "others": "audit,ingest,decide"}
GONE = "gone <b>&#?/"


def review(review_id, **fields):
    fields = {"reviewer_id": f"by-{review_id}", "product_id": "p1", "prior": 0.999} | fields
    return NewReview(review_id=review_id, rating=5, time="2024-05-01", **fields)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    root = tmp_path_factory.mktemp("appeals") / "store"
    graphexp.build_reviews(platform(reviews=300, products=20), out=root, store=True)
    return root


@pytest.fixture(scope="module")
def stack(store):
    tokens = store.parent / "tokens"
    tokens.write_text("\n".join(f"{n}: {held} {token_of(n)}" for n, held in RIGHTS.items()))
    flags = "--tokens", tokens, "--appeal-template", EXAMPLE_TEMPLATE
    settings = {"live": True, "worker_count": 1, "http_port": 0, "service_flags": flags}
    with running(store, store.parent, **settings) as stack:
        yield stack


@pytest.fixture(scope="module")
def client(stack):
    with Client(stack.address, token=token_of("all")) as client:
        decision = Decision(target_id=GONE, spam=True, by="night-shift", reason=HOSTILE)
        client.ingest([review(GONE), decision, Removal(review_id=GONE)])
        yield client


def test_it_has_the_events_just_acknowledged_and_equals_the_stores_own(client, stack, store):
    served = client.screen(review("fresh"))
    client.ingest([Decision(target_id="fresh", spam=True)])
    answer = client.appeal("fresh")
    arrival, decision = answer.for_team.history
    assert (arrival.reason, arrival.position) == (served.reason, served.position)
    assert decision.decision.by == "someone via all" and not answer.for_author.gaps
    assert answer == graphexp.appeal(store, "fresh", template=EXAMPLE_TEMPLATE)
    with pytest.raises(NotFoundError, match="'nobody'"):
        client.appeal("nobody")
    with (
        Client(stack.address, token=token_of("others")) as other,
        pytest.raises(PermissionDeniedError, match="explain"),
    ):
        other.appeal("fresh")


def test_too_many_are_refused_and_those_that_end_free_their_places(client, stack):
    stub, metadata = client._connection.stub, client._connection.metadata
    request = pb.GetAppealRequest(review_id="r1")
    with stopped(stack.workers[0]):  # The ledger falls behind, so each appeal waits.
        client.ingest([review("held up")])
        calls = [
            stub.GetAppeal.future(request, metadata=metadata) for _ in range(MAX_OPEN_APPEALS + 1)
        ]
        eventually(lambda: any(call.done() for call in calls))
        (refused,) = (call for call in calls if call.done())
        assert refused.code().name == LimitError.status
        assert client.ingest([review("taken meanwhile")]).position
        for call in calls:
            call.cancel()
    eventually(lambda: stub.GetAppeal.future(request, metadata=metadata).exception() is None)


def test_the_command_keeps_the_two_parts_apart(client, stack, store, tmp_path):
    files = "--statement", tmp_path / "out/statement.txt", "--html", tmp_path / "page.html"
    server = "--server", stack.address, "--token", token_of("all")
    team, _, author = invoke(appeal, GONE, *server, *files).stdout.partition("FOR THE AUTHOR")
    alone = (tmp_path / "out/statement.txt").read_text()
    assert "night-shift" in team and "night-shift" not in author + alone
    assert "Section 4" in author and "Section 4" in alone and "\x1b" not in team
    assert "night-shift" in (tmp_path / "page.html").read_text()

    own = tmp_path / "own.toml"
    own.write_text('ground = "Rule 9 of $product_id costs $$5."')
    for source in (server, ("--snapshot", store)):
        printed = invoke(appeal, GONE, *source, "--json", GRAPHEXP_APPEAL_TEMPLATE=str(own)).stdout
        parts = json.loads(printed)
        assert parts.keys() == {"for_team", "for_author"}
        assert "Rule 9 of p1 costs $5." in parts["for_author"]["text"]
    with pytest.raises(InputError, match="a file each"):
        invoke(appeal, GONE, *server, "--statement", own, "--html", own)


def test_the_console_leads_from_a_removed_review_to_its_statement(client, page, assert_fits):
    page.set_extra_http_headers({"authorization": f"Bearer {token_of('all')}"})
    page.goto("/review?id=r1")
    assert page.get_by_role("link", name="Answer an appeal").get_attribute("href").endswith("=r1")
    page.get_by_label("Find an id").fill(GONE)
    page.keyboard.press("Enter")
    page.get_by_role("link", name="Answer an appeal").press("Enter")
    page.wait_for_selector("#history")
    assert page.inner_text("h1") == f"Review {GONE} has been removed."
    assert page.locator(".history li").count() == 3 and "night-shift" in page.inner_text("#history")
    assert "night-shift" not in page.inner_text("#statement")
    assert page.locator(".explorer svg").count()
    assert_fits()
    with page.expect_download() as saved:
        page.get_by_role("link", name="Download the statement").press("Enter")
    assert Path(saved.value.path()).read_text() == client.appeal(GONE).for_author.text

    page.get_by_label("As of the end of").fill("2024-06-01")
    page.keyboard.press("Enter")
    page.wait_for_selector(".history .later")
    assert "nothing had been done" in page.inner_text("#statement")


def test_the_times_outlast_a_redis_that_comes_back_empty(client, stack):
    before = client.appeal(GONE).for_team.history
    redis_call(stack, "FLUSHALL")
    eventually(lambda: redis_call(stack, "EXISTS", Keys().live["head"]))
    client.ingest([review("afterwards")])
    assert client.appeal(GONE).for_team.history == before
    assert len({entry.time for entry in before}) == 1 and before[0].time
    assert client.appeal("afterwards").for_team.history[0].time > before[0].time
