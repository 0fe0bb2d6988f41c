"""`graphexp ingest` with files, and `graphexp watch`, against a live stack."""

import json
import re
import signal

import pytest

from graphexp import Client, NewReview, Removal, build_reviews
from graphexp.cli import ingest_files
from graphexp.cli.ingest import ingest
from graphexp.cli.watch import watch
from graphexp.errors import InputError, NotFoundError
from graphexp.outputs.terminal.live import change_line
from graphexp.v1 import audit_pb2 as pb
from tests.support.commands import invoke, read_until, started
from tests.support.exports import write
from tests.support.messages import any_mentions, mentions
from tests.support.servers import running

MAX_LAG = 2000
EXPORT = "user;thing;stars;date;label\n" + "".join(
    f"u{n % 17};p{n % 3};{1 + n % 5};{1 + n % 28}.03.2024;{'-1' if n % 4 else '1'}\n"
    for n in [*range(60), 7]
)
READING_FLAGS = ["--column", "product=thing", "--spam-label=-1"]
HEADER = "review_id,user,item,prior"


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ingest")
    (folder / "export.csv").write_text(EXPORT)
    store = folder / "store"
    options = {"columns": {"product": "thing"}, "spam_label": "-1"}
    build_reviews(folder / "export.csv", out=store, store=True, **options)
    flags = ["--max-lag", MAX_LAG]
    with running(store, folder, live=True, worker_count=1, service_flags=flags) as stack:
        yield stack


@pytest.fixture
def run(stack, tmp_path, monkeypatch):
    """Run `ingest`. Each keyword is a file flag, with the content of its file."""
    monkeypatch.chdir(tmp_path)

    def run(*words, **contents):
        for flag, content in contents.items():
            (tmp_path / f"{flag}.csv").write_text(content)
            words += (f"--{flag}", f"{flag}.csv")
        return invoke(ingest, "--server", stack.address, *words)

    return run


def test_an_export_that_was_built_is_all_repeats(run):
    result = run(*READING_FLAGS, reviews=EXPORT)
    assert result.exit_code == 0
    assert result.stdout.startswith("0 accepted, 122 repeated, 0 rejected; position ")
    assert mentions(result.stderr, "ids derived", 61)
    assert "Sending events: 122 of 122" in result.stderr


def test_scores_go_from_a_table_and_from_the_reviews_columns(run, client):
    files = {
        "reviews": f"{HEADER},flagged\ns1,cy,pc,0.5,yes\ns2,cy,pd,0.5,no\ns3,cy,pe,0.5,\n",
        "scores": "id,detector,score\ns1,v7,0.9\ns2,v7,high\ns3,graph,1\ns2,own,7\ns3,v7,0\n",
    }
    first = json.loads(run("--json", **files).stdout)
    assert (first["accepted"], [row["line"] for row in first["rejected"]]) == (7, [3, 4])
    assert run(**files).stdout.splitlines()[-1].startswith("0 accepted, 7 repeated, 2 rejected")
    assert run("--scores-of", "v8", scores="id,flagged\ns3,0\n").exit_code == 0
    # This row is rejected, so its flag is not for the review that has its id.
    assert run(reviews=f"{HEADER},flagged\ns3,dee,pc,0.5,yes\n").stdout.count("0 accepted") == 1
    client.ingest([])
    said = [[each.detector for each in client.explain(f"s{n}").scores] for n in (1, 2, 3)]
    assert said == [["own", "v7"], ["own"], ["v7", "v8"]]
    assert client.explain("s1").verdict.from_detector


def test_reviews_labels_and_removals_go_in_that_order_and_can_be_sent_again(run, client):
    before = client.live_status().position
    files = {
        "remove": "a2\n",
        "labels": "review_id,label,weight\na1,spam,4\n",
        "reviews": f"{HEADER}\na1,ann,pa,0.5\na2,bob,pb,0.5\n",
        "reviewers": "user,prior\nann,0.9\n",
        "products": "item,prior\npa,0.5\n",
    }
    first = json.loads(run("--json", **files).stdout)
    assert (first["accepted"], first["repeated"], first["rejected"]) == (4, 0, [])
    assert first["position"] == client.ingest([]).position >= before + 4
    assert client.explain("a1").belief[1] == pytest.approx(0.9, abs=1e-3)
    with pytest.raises(NotFoundError, match="was removed"):
        client.explain("a2")
    assert run(**files).stdout.startswith("0 accepted, 4 repeated, 0 rejected")


def test_each_rejection_has_its_line_and_reason_and_the_rest_is_taken(run, client):
    client.ingest(NewReview(review_id="b\x1b[2J", reviewer_id="x", product_id="y", prior=0.5))
    result = run(
        reviews=f"{HEADER},stars,label\nb1,u,p,0.5,,spam\n\nb\x1b[2J,u,p,0.5,,spam\n"
        "b3,u,p,high,,\nb4,u,p,0.5,11,\n",
        remove="nobody\n",
    )
    assert result.exit_code == 1
    unknown, taken, unreadable, off_scale, counts = result.stdout.splitlines()
    assert mentions(unknown, "remove.csv", "line 1", "nobody", "No review")
    assert mentions(taken, "reviews.csv", "line 4", r"b\x1b[2J", "Another review")
    assert mentions(unreadable, "reviews.csv", "line 5", "b3", "'prior'", "'high'")
    assert off_scale.startswith("reviews.csv, line 6, review b4: rating is 11")
    # These are b1 and its label. The label of the row with a taken id is held back.
    assert counts.startswith("2 accepted, 0 repeated, 4 rejected")


def test_text_shows_the_first_rejections_and_json_has_them_all(run):
    ids = "".join(f"nobody{number}\n" for number in range(1100))
    lines = run(remove=ids).stdout.splitlines()
    assert len(lines) == 22 and lines[20].startswith("... and 1,080 more")
    rejected = json.loads(run("--json", remove=ids).stdout)["rejected"]
    assert [(row["line"], row["review_id"]) for row in rejected] == list(enumerate(ids.split(), 1))


def test_a_file_that_cannot_be_read_stops_the_others_too(run, client):
    with pytest.raises(InputError, match="labels by review id only"):
        run(reviews=f"{HEADER}\nc1,u,p,0.5\n", labels="user,label\nu,spam\n")
    assert client.ingest(Removal(review_id="c1")).rejected


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "Give files with --reviews"),
        ("--topic t", "Give files with --reviews"),
        ("--kafka 127.0.0.1:1", "give it with --topic"),
        ("--kafka 127.0.0.1:1 --topic t --time-unit ms", "--time-unit is for files"),
        ("--reviews a --until-end", "--until-end for Kafka"),
        ("--labels a --products b", "give --reviews too"),
        ("--reviews - --remove -", "read only once"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(run, words, message):
    with pytest.raises(InputError, match=message):
        run(*words.split())


def review(review_id, reviewer_id, prior):
    """Each has a neutral product of its own, so that only its reviewer's reviews move it."""
    ids = {"review_id": review_id, "reviewer_id": reviewer_id, "product_id": f"of {review_id}"}
    return NewReview(**ids, prior=prior, reviewer_prior=0.5, product_prior=0.5)


def resume_flags(stderr):
    return re.search("no gap and no repeat, give (.*)", stderr)[1].split()


def test_watch_prints_each_change_with_its_cause_and_resumes_after_a_signal(stack, client):
    with started("watch", "--server", stack.address) as process:
        read_until(process.stderr, "Watching after position")
        position = client.ingest(review("w\x1b1", "wanda", 0.001)).position
        first = process.stdout.readline()
        verdict = "is now flagged (belief 0.00100)"  # The export's threshold is far lower.
        assert first == f"{position}  w\\x1b1 {verdict} after its own arrival\n"
        client.ingest(review("w2", "wanda", 1e-30))
        assert re.search("no longer flagged .* the arrival of w2", process.stdout.readline())
        process.send_signal(signal.SIGINT)
        assert process.wait() == 0
        flags = resume_flags(process.stderr.read())
    client.ingest(Removal(review_id="w2"))
    with started("watch", "--server", stack.address, *flags) as process:
        assert re.search("now flagged .* after the removal of w2", process.stdout.readline())
        process.stdout.close()  # No further change comes, and still it ends.
        assert process.wait() == 0
        assert resume_flags(process.stderr.read())[0] == "--after"


def test_watch_resumes_in_the_middle_of_a_position(stack, client):
    """The changes of one position are more than a pipe holds, so the signal comes among them."""
    ids = [f"{number:0>1000}" for number in range(150)]
    client.ingest([review(each, "ring", 0.001) for each in ids])
    start = client.live_status(wait=True).applied_position
    client.ingest([review(f"spam{number}", "ring", 1) for number in range(100)])
    words = "watch", "--server", stack.address, "--json"
    with started(*words, "--after", start) as process:
        lines = read_until(process.stdout, ids[0][:900])
        process.terminate()
        assert process.wait() == 0
        lines += process.stdout
        flags = resume_flags(process.stderr.read())
    assert flags[2] == "--remaining"
    with started(*words, *flags) as process:
        lines += read_until(process.stdout, '"remaining": 0')
    changed_ids = [json.loads(line)["review_id"] for line in lines]
    assert sorted(each for each in changed_ids if not each.startswith("spam")) == ids


def test_watch_passes_on_what_the_service_says_of_a_position(stack):
    with started("watch", "--server", stack.address, "--after", 10**9) as process:
        assert process.wait() == 1
        stderr = process.stderr.read()
    assert "has no position" in stderr and "To resume" not in stderr
    with pytest.raises(InputError, match="give that with --after"):
        invoke(watch, "--server", stack.address, "--remaining", 2)


def test_a_compaction_is_named_as_the_cause():
    change = pb.VerdictUpdate(
        review_id="r", belief=0.25, position=1200, cause="compaction", cause_id="3f9a"
    )
    assert mentions(change_line(change), 1200, "r", "no longer flagged", "0.250", "compaction")


@pytest.mark.parametrize(
    ("cause", "kind", "cause_id", "words"),
    [
        ("decision", "review", "r", "a decision on it"),
        ("decision", "reviewer", "r", "a decision on the account r"),
        ("decision", "device", "d1", "a decision on the device d1"),
        ("reinstatement", "review", "r", "its own reinstatement"),
    ],
)
def test_a_line_tells_a_decisions_target_from_the_review(cause, kind, cause_id, words):
    change = pb.VerdictUpdate(review_id="r", cause=cause, cause_kind=kind, cause_id=cause_id)
    assert change_line(change).endswith(words)


def test_push_back_is_reported_and_waited_out(stack, tmp_path, monkeypatch, capsys):
    count = MAX_LAG + 1100
    rows = "".join(f"d{number},d{number},d{number},0.01\n" for number in range(count))
    (tmp_path / "many.csv").write_text(f"{HEADER}\n{rows}")
    (worker,) = stack.workers
    remarks = []

    def wake_worker_once_told(text):
        remarks.append(text)
        if "--max-lag" in text:
            worker.send_signal(signal.SIGCONT)

    monkeypatch.setattr(ingest_files, "remark", wake_worker_once_told)
    worker.send_signal(signal.SIGSTOP)
    try:
        # With a short timeout, the service does not hold the call for 20 seconds first.
        with Client(stack.address, timeout=2) as client:
            ingest_files.ingest_files(client, {"reviews": tmp_path / "many.csv"}, as_json=False)
    finally:
        worker.send_signal(signal.SIGCONT)
    assert any_mentions(remarks, "Waiting", "service")
    assert capsys.readouterr().out.startswith(f"{count:,} accepted, 0 repeated, 0 rejected")


def test_links_decisions_and_reinstatements_reach_a_graph_with_a_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "key", "k\n")
    built = {"id": ["r0", "r1"], "user": ["ann", "bob"], "item": ["p", "p"], "prior": [0.1, 0.5]}
    options = {"links": {"device": "phone"}, "link_key": "k", "store": True}
    build_reviews(built | {"phone": ["007", "8"]}, out="store", **options)
    flags = ["--link-key-file", tmp_path / "key"]
    with (
        running(
            tmp_path / "store", tmp_path, live=True, worker_count=1, service_flags=flags
        ) as stack,
        Client(stack.address) as client,
    ):

        def run(*words, **contents):
            for flag, content in contents.items():
                words += (f"--{flag}", write(tmp_path / flag, content))
            return invoke(ingest, "--server", stack.address, *words).stdout

        with pytest.raises(InputError, match="--link device="):
            run(reviews=f"{HEADER}\nr2,cy,p,0.1\n")
        with pytest.raises(InputError, match="no kind of link 'card'"):
            run("--link", "card=x", reviews=f"{HEADER},x\nr2,cy,p,0.1,1\n")
        files = {
            "reviews": f"{HEADER},phone\nr2,cy,p,0.1,007\n",
            "decisions": "target_id,kind,spam,time\n007,device,1,2024-01-01\nbob,review,1,\n",
            "remove": "r1\n",
        }
        rejection, counts = run(**files).splitlines()
        assert mentions(rejection, "line 3", "bob", "account")
        assert counts.startswith("3 accepted, 0 repeated, 1 rejected")
        assert run(reinstate="r1\n").startswith("1 accepted")
        client.live_status(wait=True)
        assert min(client.explain(each).belief[1] for each in ("r0", "r2")) > 0.8
        assert client.explain("r1").target_id == "r1"
