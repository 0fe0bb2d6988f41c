import pytest

from graphexp.engine.snapshot.result_files import (
    ResultsName,
    delete_expired,
    read_chunk,
    write_chunk,
)
from graphexp.errors import SnapshotError


@pytest.fixture(params=["folder", "bucket"])
def root(request, tmp_path):
    return tmp_path if request.param == "folder" else request.getfixturevalue("bucket") / "store"


def test_a_late_writer_does_not_replace_the_chunk_that_counted(root):
    folder = ResultsName("a" * 24, 1, 60).folder_in(root)
    checksum = write_chunk(folder, 3, b"counted")
    write_chunk(folder, 3, b"stale")
    assert read_chunk(folder, 3, checksum) == b"counted"
    with pytest.raises(SnapshotError, match=r"is missing.*share one store"):
        read_chunk(folder, 4, checksum)
    (folder / f"3-{checksum.hex()}.bin").write_bytes(b"count")
    with pytest.raises(SnapshotError, match="is damaged"):
        read_chunk(folder, 3, checksum)


def test_only_results_that_are_old_and_not_needed_are_deleted(root):
    recent, needed, expired = (
        ResultsName(letter * 24, 1, ttl) for letter, ttl in (("a", 3600), ("b", 0), ("c", 0))
    )
    for name in (recent, needed, expired):
        checksum = write_chunk(name.folder_in(root), 0, b"trees")
    assert delete_expired(root, margin=3600) == []
    assert delete_expired(root, is_needed=lambda name: name == needed) == [expired.audit_id]
    assert delete_expired(root) == [needed.audit_id]
    assert read_chunk(recent.folder_in(root), 0, checksum) == b"trees"
