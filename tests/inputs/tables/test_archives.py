import bz2
import gzip
import stat
import struct
import tarfile
import tempfile
import zipfile

import pytest

from graphexp.errors import InputError
from graphexp.inputs.tables import archives
from graphexp.inputs.tables.files import MIB
from graphexp.inputs.tables.unpacking import zstd
from tests.support.exports import FIRST, SECOND, WHOLE, frame, parquet, tarred, workbook, zipped
from tests.support.networks import read_review_network

HALVES = {"x/a.csv": FIRST, "x/b.csv": SECOND}
PACKED = {
    "zstd": lambda: zstd.compress(WHOLE.encode()),
    "zstd in two frames": lambda: b"".join(
        zstd.compress(t.encode()) for t in (WHOLE[:70], WHOLE[70:])
    ),
    "pzstd": lambda: b"\x50\x2a\x4d\x18\4\0\0\0\0\0\0\0" + zstd.compress(WHOLE.encode()),
    "bzip2 at level 1": lambda: bz2.compress(WHOLE.encode(), 1),
    "zip": lambda: zipped({"reviews.csv": WHOLE}),
    "zip from a Mac": lambda: zipped({**HALVES, "x/": "", "__MACOSX/x/._a.csv": b"\0\5\x16\7"}),
    "zip from Windows": lambda: zipped({"x\\a.csv": FIRST, "x\\b": SECOND, "x\\Thumbs.db": "?"}),
    "zip of Parquet": lambda: zipped({"a": parquet(frame()), "README.txt": "Hello"}),
    "zip of a workbook": lambda: zipped({"a.xlsx": sheet_of(WHOLE)}),
    "tar": lambda: tarred(HALVES),
    "tar.gz of ./": lambda: tarred({"./a.csv": WHOLE, "./._a.csv": b"\0\5\x16\7"}, "w:gz"),
    "tar.xz": lambda: tarred(HALVES, "w:xz"),
    "tar.zst": lambda: zstd.compress(tarred(HALVES)),
    "tar of gzip": lambda: tarred({name: gzip.compress(t.encode()) for name, t in HALVES.items()}),
    "tar of Hive": lambda: tarred(
        {
            f"x/label={label}/0": parquet(rows.drop("label"))
            for (label,), rows in frame().partition_by("label", as_dict=True).items()
        }
    ),
}


def sheet_of(text):
    return workbook(Data={f"A{n}": line.split(",") for n, line in enumerate(text.splitlines(), 1)})


def zip_with_link():
    link = zipfile.ZipInfo("link")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    return zipped([("a.csv", WHOLE), (link, "../secret")])


def zip_that_understates_its_size():
    content = bytearray(zipped({"a.csv": bytes(80 * MIB)}))
    struct.pack_into("<I", content, content.rindex(b"PK\1\2") + 24, 100)
    return bytes(content)


def sparse_tar():
    headers = {"GNU.sparse.map": "0,1", "GNU.sparse.size": str(1 << 40)}
    return tarred({"a.csv": "x"}, pax_headers=headers)


def runaway_rows():
    """Alone, it is within the limit."""
    return gzip.compress(b"user,item\n" + b"u,p\n" * (6 * MIB), 1)


OUTSIDE, TOO_LARGE, LINK = "leads outside", "limit on unpacked size", "link or a device"
UNSAFE = {
    "zip with ..": (lambda: zipped({"a.csv": WHOLE, "x/../../b.csv": WHOLE}), OUTSIDE),
    "zip with backslashes": (lambda: zipped({"..\\..\\b.csv": WHOLE}), OUTSIDE),
    "zip with a drive": (lambda: zipped({"C:\\b.csv": WHOLE}), OUTSIDE),
    "tar with ..": (lambda: tarred({"../../../b.csv": WHOLE}, "w:gz"), OUTSIDE),
    "tar from the root": (lambda: tarred({f"{tempfile.gettempdir()}/../b": WHOLE}), OUTSIDE),
    "hidden member outside": (lambda: tarred({"a.csv": WHOLE, "../.profile": "x"}), OUTSIDE),
    "zip with a link": (zip_with_link, LINK),
    "tar with a link": (lambda: tarred({"a": ""}, type=tarfile.SYMTYPE, linkname="../b"), LINK),
    "tar with a hard link": (lambda: tarred({"a": ""}, type=tarfile.LNKTYPE, linkname="b"), LINK),
    "tar with a pipe": (lambda: tarred({"a": ""}, type=tarfile.FIFOTYPE), LINK),
    "large zip": (lambda: zipped({"a.csv": bytes(80 * MIB)}), TOO_LARGE),
    "many members": (lambda: zipped({str(n): bytes(MIB) for n in range(80)}), TOO_LARGE),
    "large tar.zst": (lambda: zstd.compress(tarred({"a.csv": bytes(80 * MIB)})), TOO_LARGE),
    "endless zstd": (lambda: zstd.compress(bytes(16 * MIB)) * 10_000, TOO_LARGE),
    "sparse tar": (sparse_tar, TOO_LARGE),
    "gzip in a zip": (lambda: zipped(dict.fromkeys("abcdef", runaway_rows())), TOO_LARGE),
    "zip with a false size": (zip_that_understates_its_size, "damaged"),
    "zip in a zip": (lambda: zipped({"a.zip": zipped({"a.csv": WHOLE})}), "an archive too"),
    "zip of bzip2": (lambda: zipped({"a": WHOLE}, zipfile.ZIP_BZIP2), "unusual method"),
    "tar cut between members": (lambda: tarred(HALVES)[:1024], "cut short"),
    "tar cut within a member": (lambda: tarred(HALVES)[:1600], "cut short"),
    "cut zstd": (lambda: zstd.compress(WHOLE.encode())[:-5], "cut short"),
    "cut zip": (lambda: zipped(HALVES)[:-30], "cut short"),
    "zip of no known version": (
        lambda: zipped(HALVES).replace(b"PK\1\2\x14\3\x14", b"PK\1\2\x14\3\xb1"),
        "damaged",
    ),
    "empty zip": (lambda: zipped({}), "holds no table"),
}


@pytest.mark.parametrize("form", PACKED)
def test_a_packed_table_is_the_plain_one(form, read, clean_table):
    assert read(PACKED[form]())[0].equals(clean_table)


@pytest.mark.parametrize("case", UNSAFE)
def test_an_unsafe_archive_is_refused_and_leaves_no_file(case, tmp_path, monkeypatch):
    temporary = tmp_path / "a/b/c/temporary"
    temporary.mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.chdir(temporary.parent)
    make, message = UNSAFE[case]
    (tmp_path / "export").write_bytes(make())
    before = set(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=message):
        read_review_network(tmp_path / "export")
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_too_many_members_are_refused(pack, read, monkeypatch):
    monkeypatch.setattr(archives, "MAX_MEMBERS", 1)
    with pytest.raises(InputError, match="limit of 1 files"):
        read(pack(HALVES))


def test_a_fault_is_named_by_its_member(read):
    with pytest.raises(InputError, match=r"x/b.csv in .*reviews.csv, line 3, column 'rating'"):
        read(zipped({"x/a.csv": FIRST, "x/b.csv": SECOND.replace(",5,", ",x,")}))


def test_a_table_that_says_custard_is_no_tar(read):
    start = "user,item,note\nu,p,"
    assert read(start + "x" * (256 - len(start)) + "custard\n")[0].height == 1
