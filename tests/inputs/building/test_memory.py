import json
import random
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp import build_graph, build_reviews, datasets, summary_of
from graphexp.errors import InputError
from graphexp.inputs.building.columns.numbering import in_node_order, number_ids, positions
from graphexp.inputs.tables import memory_limit, spilling
from graphexp.inputs.tables.memory_limit import limit_in_bytes
from tests.support.detectors import STEADY_FEATURES, detector
from tests.support.memory import hardly_any_memory

COUNT = 400


@pytest.fixture(scope="module")
def table():
    reviews = datasets.synthetic(reviews=COUNT, reviewers=200, products=6, raw=True).reviews
    return reviews.sample(fraction=1, shuffle=True, seed=0)


def assert_same_under_any_limit(build, tmp_path):
    """`build` takes the folder. Returns the summary."""
    roomy = build(tmp_path / "roomy")
    with hardly_any_memory():
        tight = build(tmp_path / "tight")
    assert tight.manifest["files"] == roomy.manifest["files"]
    assert tight.id == roomy.id
    assert summary_of(tight) == summary_of(roomy)
    return summary_of(tight)


def on_every(step, value, otherwise):
    return pl.when(pl.int_range(pl.len()) % step == 0).then(value).otherwise(otherwise)


@pytest.mark.parametrize("write", ["write_csv", "write_parquet", "write_ndjson"])
def test_a_snapshot_is_the_same_whatever_the_limit(table, tmp_path, write):
    getattr(table, write)(tmp_path / "reviews")
    assert_same_under_any_limit(lambda out: build_reviews(tmp_path / "reviews", out=out), tmp_path)


def test_links_and_decisions_are_the_same_too(table, tmp_path):
    number = pl.int_range(pl.len())
    linked = table.drop("review_id").with_columns(
        phone=on_every(5, pl.lit("unknown"), (number % 40).cast(pl.String)), net=number % 7
    )
    linked = pl.concat([linked, linked[:20].with_columns(phone=pl.lit("other"))])
    decisions = table[:30].select("reviewer_id", spam=True).unique(maintain_order=True)

    def build(out):
        base = build_reviews(linked[:300], out=out, links={"device": "phone"}, link_key="k")
        links = {"network": "net"}
        return build_reviews(
            linked,
            base=base,
            out=out,
            links=links,
            link_key="k",
            decisions=decisions,
            repeats="last",
        )

    assert assert_same_under_any_limit(build, tmp_path).counts["networks"] == 6


def test_an_untidy_export_in_many_files_is_the_same_too(table, tmp_path):
    untidy = table.select(
        "product_id",
        reviewer_id=on_every(7, pl.lit("Anonymous"), " " + pl.col("reviewer_id")),
        rating=pl.col("rating").cast(pl.String) + " out of 5 stars",
        date=pl.col("date").dt.strftime("%d/%m/%Y 10:30"),
        label=on_every(3, None, "label"),
        label_weight=on_every(2, pl.lit("2,5"), pl.lit("1")),
        detector_score=on_every(9, None, pl.int_range(pl.len()) % 50),
        price=pl.int_range(pl.len()).cast(pl.String) + ".0",
        text=on_every(5, pl.lit("Two\nlines"), pl.lit("Good")),
    )
    for day, first in enumerate(range(0, COUNT, 100)):
        folder = tmp_path / "export" / f"day={day}"
        folder.mkdir(parents=True)
        untidy[first : first + 150].write_csv(folder / "part.csv")
    summary = assert_same_under_any_limit(
        lambda out: build_reviews(tmp_path / "export", out=out), tmp_path
    )
    assert summary.rules.keys() >= {"copied_rows", "anonymous_reviews", "derived_review_ids"}


def test_a_base_side_tables_and_a_detector_give_the_same_too(table, tmp_path):
    unlabelled, reviewers = table.drop("label"), table.select("reviewer_id").unique().sort(pl.all())
    by_pair = table[:250].select("reviewer_id", "product_id", "label", label_weight=2)
    base = build_reviews(unlabelled[:300], labels=by_pair, repeats="last", out=tmp_path / "base")
    tables = {
        "reviews": unlabelled[200:],
        "labels": table[150:320].select("review_id", "label"),
        "reviewers": reviewers.with_columns(prior=0.3, label=pl.lit("spam"), label_weight=4),
    }
    for name, chosen in (("warm", None), ("learned", detector(STEADY_FEATURES))):
        summary = assert_same_under_any_limit(
            lambda out, chosen=chosen: build_reviews(**tables, base=base, detector=chosen, out=out),
            tmp_path / name,
        )
        assert summary.rules.keys() >= {"repeated_review_ids", "inherited_labels"}
    assert_same_under_any_limit(
        lambda out: build_reviews(unlabelled, labels=by_pair, repeats="last", out=out), tmp_path
    )


def test_any_other_graph_is_the_same_too(tmp_path):
    rng = np.random.default_rng(0)
    edges = {"source": rng.zipf(1.5, 600) % 250, "target": rng.integers(250, size=600)}
    observed = rng.choice(["a", "b", "c", ""], 200)
    nodes = {"node_id": rng.permutation(200), "observed": observed, "age": np.arange(200)}
    summary = assert_same_under_any_limit(
        lambda out: build_graph(edges, nodes=nodes, max_sweeps=2, out=out), tmp_path
    )
    assert summary.rules.keys() >= {"repeated_edges", "self_loops", "unlisted_nodes"}


def test_a_late_cell_still_decides_how_the_whole_column_is_read(tmp_path):
    rows = [f"u{number},p,03/04/2020" for number in range(COUNT)]
    file = tmp_path / "reviews.csv"
    file.write_text("\n".join(["reviewer_id,product_id,date", *rows, "last,p,25/04/2020"]))
    with hardly_any_memory():
        snapshot = build_reviews(file, out=tmp_path / "out")
        assert snapshot.table("reviews")["time"].dt.month().unique().to_list() == [4]
        file.write_text(file.read_text() + "\nbad,p,soon")
        with pytest.raises(InputError, match=f"line {COUNT + 3}, column 'date'"):
            build_reviews(file, out=tmp_path / "out")


@pytest.mark.parametrize("seed", range(4))
def test_ids_are_numbered_in_parts_as_plain_sorting_would(tmp_path, seed):
    rng = random.Random(seed)
    starts = ["", "é", "https://example.com/reviews/", "x" * 200]
    ids = [rng.choice(starts) + str(int(rng.paretovariate(0.4))) for _ in range(600)]
    plain = sorted(set(ids), key=lambda text: (len(text.encode()), text.encode()))
    with hardly_any_memory(), spilling.within_memory(None, tmp_path):
        spilling.make_room(len(ids), 1)
        distinct, numbers = number_ids(pl.Series(ids))
        ordered = in_node_order(pl.DataFrame({"id": ids}).with_row_index(), "id")
        found = positions(pl.Series([*ids, "absent"]), distinct)
    assert distinct.to_list() == plain
    assert numbers.tolist() == [plain.index(text) for text in ids]
    assert found.tolist() == [*numbers, -1]
    assert ordered["index"].to_list() == sorted(range(len(ids)), key=numbers.__getitem__)


@contextmanager
def files_of_at_most(byte_count):
    """The system then refuses to write more, as it does when a disk is full."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (byte_count, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("store", [False, True])
def test_a_disk_that_takes_no_more_leaves_the_earlier_snapshot(table, tmp_path, store):
    out = tmp_path / "out"
    earlier = build_reviews(table[:100], out=out, store=store)
    files = sorted(tmp_path.rglob("*"))
    noise = pl.Series([random.Random(row).randbytes(120).hex() for row in range(COUNT)])
    for reviews, most_bytes in ((table, 10_000), (table.with_columns(code=noise), 40_000)):
        with files_of_at_most(most_bytes), pytest.raises(InputError, match=r"snapshot.*Free"):
            build_reviews(reviews, out=out)
    with (
        hardly_any_memory(),
        files_of_at_most(10_000),
        pytest.raises(InputError, match=r"temporary files .* Free some space"),
    ):
        build_reviews(table, out=out)
    assert graphexp.open_snapshot(out).id == earlier.id
    assert sorted(tmp_path.rglob("*")) == files


def test_a_json_array_that_cannot_be_spilled_gets_a_warning(table, tmp_path):
    table.write_json(tmp_path / "reviews.json")
    with hardly_any_memory():
        snapshot = build_reviews(tmp_path / "reviews.json", out=tmp_path / "out")
    assert any("more than --memory" in warning for warning in summary_of(snapshot).warnings)


def test_a_limit_is_read_with_its_unit(monkeypatch):
    sizes = ["2GB", "1.5 GiB", "2g", "1500MB", 3 * 10**9]
    assert list(map(limit_in_bytes, sizes)) == [2e9, 1.5 * 2**30, 2e9, 1.5e9, 3e9]
    monkeypatch.setenv("GRAPHEXP_MEMORY", "3GB")
    assert limit_in_bytes(None) == 3e9


@pytest.mark.parametrize("memory", ["2", "500MB", "lots", "-2GB", "2,5GB", "", "9" * 400])
def test_a_limit_that_is_no_size_or_too_small_is_refused(table, tmp_path, memory):
    with pytest.raises(InputError, match=r"--memory is .* such as 2GB"):
        build_reviews(table, out=tmp_path / "out", memory=memory)


@pytest.mark.parametrize(
    ("group", "file"),
    [("0::/pod/app", "pod/memory.max"), ("4:memory:/outside", "memory/memory.limit_in_bytes")],
)
def test_the_default_is_half_of_a_containers_limit(monkeypatch, tmp_path, group, file):
    (tmp_path / "own").write_text(f"3:cpu:/\n{group}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).write_text("2400000000\n")
    monkeypatch.setattr(memory_limit, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(memory_limit, "_OWN_CONTROL_GROUPS", tmp_path / "own")
    assert limit_in_bytes(None) == 1.2e9


def test_the_command_takes_a_limit(table, tmp_path):
    table.write_csv(tmp_path / "reviews.csv")
    command = [sys.executable, "-m", "graphexp", "build", "--reviews", "reviews.csv", "--json"]
    printed = subprocess.check_output([*command, "--out", "out", "--memory", "1GB"], cwd=tmp_path)
    built = build_reviews(tmp_path / "reviews.csv", out=tmp_path / "other")
    assert json.loads(printed)["snapshot_id"] == built.id
