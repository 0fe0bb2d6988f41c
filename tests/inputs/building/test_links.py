"""Further links, read from a table's columns and carried from build to build."""

import json

import polars as pl
import pytest

from graphexp import Decision, NewReview, Removal, build_reviews, summary_of
from graphexp.cli.build import build as build_command
from graphexp.common.links import link_id
from graphexp.errors import InputError
from tests.support.commands import invoke
from tests.support.detectors import detector
from tests.support.exports import parquet, write
from tests.support.messages import any_mentions
from tests.support.moderation import Platform

DEVICES = ["007", "007", "7", None, "0.0.0.0", "Unknown"]
LINKED = ["007", "007", "7", None, None, None]
TABLE = pl.DataFrame(
    {
        "id": [f"r{number}" for number in range(6)],
        "user": ["a", "b", "c", "d", "e", "a"],
        "item": ["p", "p", "q", "q", "p", "q"],
        "prior": [0.2, 0.3, 0.4, 0.1, 0.2, 0.3],
        "Phone ID": DEVICES,
    }
)
SECRET = TABLE.with_columns(("secret-" + pl.col("user")).alias("Phone ID"))
DEVICE = {"device": "phone_id"}


@pytest.fixture
def build(tmp_path):
    def build(table=None, **options):
        return build_reviews(table, out=tmp_path / str(len(list(tmp_path.iterdir()))), **options)

    return build


def devices_of(snapshot):
    return snapshot.table("reviews")["device_id"].to_list()


def holds(snapshot, text):
    tables = (snapshot.table(name).write_json() for name in snapshot.manifest["tables"])
    ids = snapshot.ids_of(list(range(snapshot.node_count)))
    return text in "".join([*tables, *ids, json.dumps(snapshot.manifest)])


def test_values_are_ids_and_placeholders_link_nobody(build):
    snapshot = build(TABLE, links=DEVICE)
    assert devices_of(snapshot) == LINKED and snapshot.kinds["device"] == 2
    assert "Phone ID" not in snapshot.table_columns("reviews")
    rules = summary_of(snapshot).rules
    assert [rules[f"{each}device_links"] for each in ("", "empty_", "placeholder_")] == [3, 1, 2]
    assert "007" not in json.dumps(snapshot.notes)


def test_each_saved_form_gives_the_same_snapshot(build, tmp_path):
    table = TABLE.with_columns(pl.Series("Phone ID", [12, 12, 7, None, 0, 0]))
    floats = table.with_columns(pl.col("Phone ID").cast(float))
    forms = [table.write_csv(), table.write_ndjson(), floats.write_csv(), parquet(floats)]
    files = [write(tmp_path / f"form{number}", form) for number, form in enumerate(forms)]
    assert len({build(each, links=DEVICE).id for each in (table, *files)}) == 1


def test_an_empty_column_and_a_dominant_value_get_a_warning_without_the_value(build):
    empty = build(TABLE.with_columns(pl.lit("n/a").alias("Phone ID")), links=DEVICE)
    assert any_mentions(summary_of(empty).warnings, "'Phone ID'", "no device")
    many = {"user": range(60), "item": [1] * 60, "prior": [0.2] * 60}
    proxy = build(
        many | {"ip": ["10.1.1.1"] * 30 + [f"x{n}" for n in range(30)]}, links={"ip": "ip"}
    )
    assert any_mentions(summary_of(proxy).warnings, "'ip'", 30, 60, "row 1")
    assert "10.1.1.1" not in json.dumps(proxy.notes)


def test_an_error_quotes_no_value(build):
    twice = pl.concat([SECRET, SECRET[:1].with_columns(pl.lit("secret-z").alias("Phone ID"))])
    too_long = SECRET.with_columns(pl.lit("secret" * 200).alias("Phone ID"))
    for table in (twice, too_long):
        with pytest.raises(InputError) as refusal:
            build(table, links=DEVICE)
        assert "secret" not in str(refusal.value) and "row" in str(refusal.value)


def test_with_a_key_no_value_is_stored(build, tmp_path):
    key, table = write(tmp_path / "key", "k\n"), write(tmp_path / "table", SECRET.write_csv())
    words = ["--reviews", table, "--link", "device=Phone ID", "--out", tmp_path / "out", "--json"]
    printed = json.loads(invoke(build_command, *words, GRAPHEXP_LINK_KEY_FILE=str(key)).stdout)
    snapshot = build(SECRET, links=DEVICE, link_key="k")
    assert printed["snapshot_id"] == snapshot.id and snapshot.info().links_hashed
    assert devices_of(snapshot)[0] == link_id("secret-a", b"k")
    assert holds(build(SECRET), "secret") and not holds(snapshot, "secret")


def test_a_link_and_its_key_change_no_derived_id(build):
    twins = {"user": ["u"] * 8, "item": ["p"] * 8, "rating": [5] * 8}
    twins |= {"a": [10, 9, 8, 7, 100, 5, 4, 3], "b": list("stuvwxyz")}
    plain, linked = build(twins), build(twins, links={"device": "a"}, link_key="k")
    assert plain.table("reviews", ["review_id", "b"]).equals(
        linked.table("reviews", ["review_id", "b"])
    )


def test_a_base_carries_its_links_and_gains_a_kind_in_either_way(build):
    options = {"links": DEVICE, "link_key": "k"}
    whole = build(SECRET, **options)
    without = SECRET.drop("Phone ID")
    for each in (
        build(SECRET[3:], base=build(SECRET[:3], **options), link_key="k"),
        build(base=build(SECRET), **options),
        build(SECRET[3:], base=build(SECRET[:3]), **options),
        build(SECRET, base=build(without), **options),
        build(without, base=whole, links={"device": ""}),
        build(base=whole),
    ):
        assert each.table("reviews").equals(whole.table("reviews")) and not holds(each, "secret")
        assert each.info().centred and each.info().links_hashed
        assert each.log_beliefs == pytest.approx(whole.log_beliefs, abs=1e-6)


def test_an_own_column_that_has_the_links_name_gives_way(build):
    table = TABLE.with_columns(device_id=pl.lit("tablet"))
    for each in (build(table, links=DEVICE), build(base=build(table), links=DEVICE)):
        assert devices_of(each) == LINKED
        assert each.table("reviews")["own_device_id"][0] == "tablet"


def test_links_bring_centring_unless_the_user_chooses_otherwise(build):
    plain, centred = build(TABLE), build(TABLE, centred=True)
    assert not plain.info().centred and build(base=centred).info().centred
    assert build(base=centred, centred=False).id == plain.id
    assert not build(base=build(TABLE, links=DEVICE, centred=False)).info().centred
    own = build(TABLE, links=DEVICE, product_epsilon=0.3)
    assert own.detector.potentials["product"][0, 1] == 0.3
    assert any_mentions(summary_of(own).warnings, "--centred")
    lifted = build(TABLE, links=DEVICE, potentials={"device": [[1, 0.5], [1, 1]]})
    assert lifted.info().centred and lifted.detector.potentials["device"][0, 1] == 0.5


def test_a_tuned_detector_keeps_its_potentials_and_gains_a_switch(build):
    tuned = build(TABLE, detector=detector()).detector
    linked = build(TABLE, links=DEVICE, detector=detector()).detector
    assert linked.switches == {"device"} and linked.thresholds == tuned.thresholds
    assert (linked.potentials["reviewer"] == tuned.potentials["reviewer"]).all()


def test_a_build_into_a_live_store_loses_no_link(tmp_path):
    platform = Platform(tmp_path, TABLE, links=DEVICE)
    ids = {"review_id": "r6", "reviewer_id": "f", "product_id": "p"}
    platform.send([NewReview(**ids, prior=0.2, links={"device": "7"})])
    assert devices_of(build_reviews(TABLE, out=platform.store)) == [*LINKED, "7"]
    later = pl.concat(
        [
            TABLE.drop("Phone ID"),
            pl.DataFrame([("r6", "f", "p", 0.2)], TABLE.columns[:4], orient="row"),
        ]
    )
    with pytest.raises(InputError, match="--link device="):
        build_reviews(later, out=platform.store)
    snapshot = build_reviews(later, out=platform.store, links={"device": ""})
    assert devices_of(snapshot) == [*LINKED, "7"] and snapshot.info().centred


def test_a_column_that_becomes_a_hashed_link_leaves_the_removed_reviews_too(tmp_path):
    platform = Platform(tmp_path, SECRET)
    platform.send([Removal(review_id="r0")])
    assert holds(build_reviews(base=platform.store, out=tmp_path / "plain"), "secret-a")
    snapshot = build_reviews(base=platform.store, out=platform.store, links=DEVICE, link_key="k")
    assert not holds(snapshot, "secret")
    platform.compact()
    platform.send([Decision(target_id=link_id("secret-b", b"k"), kind="device")])
    assert platform.audit().snapshot.decisions == 1 and not holds(platform.graph.snapshot, "secret")
