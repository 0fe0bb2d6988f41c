import json
import os
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import xxhash

from graphexp import explain, open_snapshot
from graphexp.engine.snapshot import cleaning, layout, store
from graphexp.engine.snapshot.write import write_snapshot
from graphexp.errors import InputError, NotFoundError, SnapshotError
from tests.support.graphs import random_network


@pytest.fixture
def folder(tmp_path):
    return write_snapshot(random_network(0), tmp_path / "s").path


def edit_manifest(folder, change, *, sign=False):
    manifest = json.loads((folder / layout.MANIFEST).read_text())
    change(manifest)
    if sign:
        manifest["id"] = layout.content_id(manifest)
    (folder / layout.MANIFEST).write_text(json.dumps(manifest))


def test_the_id_follows_the_content_and_not_the_order_of_the_edges(folder, tmp_path):
    graph = random_network(0)
    reordered = replace(
        graph, **{n: getattr(graph, n)[::-1] for n in ("sources", "targets", "edge_types")}
    )
    same, other = (
        write_snapshot(g, tmp_path / "t", notes={"a": 1}).id for g in (reordered, random_network(1))
    )
    assert open_snapshot(folder).id == same != other


def test_every_array_is_a_read_only_map(folder):
    arrays = open_snapshot(folder).arrays.values()
    assert not any(array.flags.writeable or array.flags.owndata for array in arrays)


def test_any_truncated_altered_or_missing_file_is_refused(folder):
    for path in [path for path in folder.glob("*.bin") if path.stat().st_size]:
        whole = path.read_bytes()
        for content, words in (
            (whole[:-1], "bytes"),
            (bytes([whole[0] ^ 1]) + whole[1:], "checksum"),
            (None, "missing"),
        ):
            path.unlink()
            if content is not None:
                path.write_bytes(content)
            with pytest.raises(SnapshotError, match=f"damaged: {path.name}.*{words}"):
                open_snapshot(folder)
        path.write_bytes(whole)


@pytest.mark.parametrize("name", ["neighbors.bin", "offsets.bin", "types.bin", "id_offsets.bin"])
def test_indexes_out_of_bounds_are_refused_even_with_a_fitting_checksum(folder, name):
    content = bytearray((folder / name).read_bytes())
    content[8:12] = b"\x7f" * 4
    (folder / name).write_bytes(content)
    edit_manifest(
        folder,
        lambda m: m["files"][name].update(xxh3=xxhash.xxh3_128_hexdigest(content)),
        sign=True,
    )
    with pytest.raises(SnapshotError, match="outside the graph"):
        open_snapshot(folder)


@pytest.mark.parametrize(
    ("change", "sign", "words"),
    [
        ({"version": layout.FORMAT_VERSION + 1}, False, "Upgrade"),
        ({"edges": 3}, False, "altered"),
        ({"edges": 3}, True, "does not fit"),
        ({"format": "x"}, False, "no snapshot"),
    ],
)
def test_a_wrong_manifest_is_refused(folder, change, sign, words):
    edit_manifest(folder, lambda manifest: manifest.update(change), sign=sign)
    with pytest.raises(SnapshotError, match=words):
        open_snapshot(folder)


def test_a_folder_that_is_no_snapshot_is_neither_read_nor_overwritten(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path, words in (
        (tmp_path, "holds no"),
        (tmp_path / "notes.txt", "holds no"),
        (tmp_path / "x", "not exist"),
    ):
        with pytest.raises(SnapshotError, match=words):
            open_snapshot(path)
    with pytest.raises(InputError, match=r"notes\.txt"):
        write_snapshot(random_network(0), tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_an_open_snapshot_outlives_its_replacement_and_a_failed_build_changes_nothing(tmp_path):
    table = pl.DataFrame({"a": [1, 2]})
    old = write_snapshot(replace(random_network(0), tables={"kept": table}), tmp_path / "s")
    before, new = explain(old, "1"), write_snapshot(random_network(1), tmp_path / "s")
    assert explain(old, "1") == before
    assert old.table("kept").equals(table) and old.table("kept").equals(table)
    with pytest.raises(InputError, match="Cannot write"):
        write_snapshot(replace(random_network(2), tables={"no/such": table}), tmp_path / "s")
    assert (open_snapshot(tmp_path / "s").id, os.listdir(tmp_path)) == (new.id, ["s"])  # noqa: PTH208


def test_ids_are_found_exactly_and_in_either_unicode_form(tmp_path):
    ids = ["9", "10", "é", "439", "0439"]
    snapshot = write_snapshot(
        replace(random_network(0, nodes=5, tree=True), ids=pl.Series(ids)), tmp_path / "s"
    )
    assert [snapshot.find(name) for name in [*ids, "e\u0301"]] == [0, 1, 2, 3, 4, 2]
    assert [snapshot.ids_of(np.array(nodes)).to_list() for nodes in ([2], [4, 2, 4])] == [
        ["é"],
        ["0439", "é", "0439"],
    ]
    for unknown in ("", "9\0", "00439", "\udcff"):
        with pytest.raises(NotFoundError):
            snapshot.find(unknown)


def test_a_store_publishes_rolls_back_and_spares_what_may_be_in_use(tmp_path):
    ids = [write_snapshot(random_network(seed), tmp_path, store=seed == 0).id for seed in range(4)]
    assert (open_snapshot(tmp_path).id, store.previous(tmp_path)) == (ids[3], ids[2])
    store.select(tmp_path, ids[0])
    assert cleaning.clean(tmp_path, keep=1, retired_for=3600) == []
    assert cleaning.clean(tmp_path, keep=1, retired_for=0) == ids[1:3]
    assert sorted(path.name for path in (tmp_path / "snapshots").iterdir()) == sorted(ids[::3])
    assert open_snapshot(tmp_path).id == ids[0]
    with pytest.raises(NotFoundError, match="before the current"):
        store.previous(tmp_path)
