"""Refusals of a file as a whole, and of the flags that say how to read it."""

import gzip
import tarfile
import zipfile

import polars as pl

from graphexp.inputs.tables.archives import MAX_MEMBERS
from graphexp.inputs.tables.text import MAX_ROW_BYTES
from tests.inputs.remedies.cases import change, give, refusal
from tests.support.exports import parquet, tarred, workbook, zipped

ONE = "user,item\nu,p\n"
OTHER = "user,item\nv,p\n"
RECORD = '{"user": "u", "item": "p"}\n'
SHEET = {"A1": ["user", "item"], "A2": ["u", "p"]}
PARQUET = parquet(pl.read_csv(ONE.encode()))
PADDED = ONE + (" " * (1 << 22) + "\n") * 17
MATRIX = "%%MatrixMarket matrix coordinate pattern general\n2 2 1\n1 2\n"
UNPACK = change("Unpack it first, and give the folder", reviews={"a": ONE})


def too_many_members():
    """Only the list at the end of a zip is read, so it is enough to repeat its one entry."""
    content = zipped({"a": ONE})
    start, end = content.index(b"PK\1\2"), content.index(b"PK\5\6")
    entries = content[start:end] * (MAX_MEMBERS + 1)
    closing = content[end : end + 12] + len(entries).to_bytes(4, "little") + content[end + 16 :]
    return content[:start] + entries + closing


REFUSALS = {
    "no such file": refusal(change("check the path", "=", reviews=ONE), flags="--reviews x"),
    "no match": refusal(change("check the path", "=--reviews a*"), flags="--reviews b*", _a=ONE),
    "empty path": refusal(change("give a file", "=", reviews=ONE), flags="--reviews ''"),
    "other URL": refusal(change("Give a local path", "=", reviews=ONE), flags="--reviews gs://a/b"),
    "only hidden files": refusal(
        change("by its own name", "--reviews x/_a", reviews=None, _x={"_a": ONE}),
        reviews={"_a": ONE},
    ),
    "unfinished export": refusal(
        change("delete it", reviews={"a": ONE}), reviews={"a": ONE, "_temporary/0/b": OTHER}
    ),
    **{
        f"table with the log {log}": refusal(
            change("Export its current rows as plain Parquet", reviews={"a": PARQUET}),
            reviews={"a": PARQUET, log: "{}"},
        )
        for log in ("_delta_log/0.json", ".hoodie/a.commit", "metadata/v1.metadata.json")
    },
    "two tables in a folder": refusal(
        change(
            "Give only files of one table",
            "--reviews x/[ab]",
            reviews=None,
            _x={"a": ONE, "b": OTHER},
        ),
        change(
            "added with empty cells",
            reviews={"a": ONE[:9] + ",label\nu,p,\n", "b": "user,item,label\nv,p,1\n"},
        ),
        reviews={"a": ONE, "b": "user,item,label\nv,p,1\n"},
        rows=2,
    ),
    "path outside": refusal(
        change("Pack the files again", reviews=zipped({"a": ONE})), reviews=zipped({"../a": ONE})
    ),
    "link": refusal(
        change("without it", reviews=tarred({"a": ONE})),
        reviews=tarred({"a": ONE, "b": ""}, type=tarfile.SYMTYPE),
    ),
    "member twice": refusal(UNPACK, reviews=tarred([("a", OTHER), ("a", ONE)])),
    "unusual zip": refusal(UNPACK, reviews=zipped({"a": ONE}, zipfile.ZIP_LZMA)),
    "too many members": refusal(
        change("unpack it first", reviews={"a": ONE}), reviews=too_many_members
    ),
    "archive in an archive": refusal(
        change("Unpack the outer one", reviews={"a": zipped({"a": ONE})}),
        reviews=tarred({"a": zipped({"a": ONE})}),
    ),
    "grows too much": refusal(
        change("unpack it first", reviews=PADDED), reviews=lambda: gzip.compress(PADDED.encode(), 1)
    ),
    "cut gzip": refusal(
        change("copy it again", reviews=gzip.compress(ONE.encode())),
        reviews=gzip.compress(ONE.encode())[:-9],
    ),
    "cut Parquet": refusal(change("export it again", reviews=PARQUET), reviews=PARQUET[:-9]),
    "empty": refusal(change("export the table again", reviews=ONE), reviews=""),
    "header only": refusal(change("export it again", reviews=ONE), reviews="user,item\n"),
    "unknown format": refusal(change("Give CSV", reviews=ONE), reviews=b"Obj\1\4\x14\0\xff\xfe"),
    "encoding": refusal(
        give("--encoding cp1251", "--encoding"),
        change("Save the file as UTF-8", reviews="user,item\nЖдён,p\n"),
        reviews="user,item\nЖдён,p\n".encode("cp1251"),
    ),
    "long line": refusal(
        change("each row on a line of its own", reviews=ONE),
        reviews=lambda: "user,item" + " " * MAX_ROW_BYTES + "u,p",
    ),
    "wide": refusal(change("only the columns", reviews=ONE), reviews="user,item" + ",x" * 5000),
    "short row": refusal(
        change("as an empty cell", reviews="user,item,stars\nu,p,5\nv,p,\n"),
        change("remove rows that are not data", reviews="user,item,stars\nu,p,5\nw,p,4\n"),
        reviews="user,item,stars\nu,p,5\nv,p\n",
        rows=2,
    ),
    "long row": refusal(
        change("Put quotes around", reviews='user,item\nu,"p,q"\n'),
        change("--separator", "--separator :", reviews="user:item\nu:p,q\n"),
        reviews="user,item\nu,p,q\n",
    ),
    "open quote": refusal(
        change("Add the closing quote", reviews='user,item\n"u",p\n'),
        change("write it twice", reviews='user,item\n"""u",p\n'),
        reviews='user,item\n"u,p\n',
    ),
    "broken JSON": refusal(change("one complete JSON object", reviews=RECORD), reviews=RECORD[:-3]),
    "no object": refusal(
        change("one complete JSON object", reviews=RECORD), reviews=RECORD + "5\n"
    ),
    "half a character": refusal(
        change("Export the file again", reviews=f"[{RECORD}]"),
        reviews='[{"user": "\\ud83d", "item": "p"}]',
    ),
    "two sheets": refusal(give("--sheet B", "--sheet NAME"), reviews=workbook(A=SHEET, B=SHEET)),
    "no such sheet": refusal(
        change("choose 'A'", "=--sheet A"), reviews=workbook(A=SHEET), flags="--sheet B"
    ),
    "vast sheet": refusal(
        change("Save the table as CSV", reviews=ONE),
        reviews=workbook(A={"XFD9999": ["x"], **SHEET}),
    ),
    "locked workbook": refusal(
        change("save it as xlsx", reviews=workbook(A=SHEET)),
        reviews=b"\xd0\xcf\x11\xe0" + bytes(600),
    ),
    "no header": refusal(
        change("Add a header", reviews=ONE),
        give("--layout amazon-2014", "--layout (amazon-2014"),
        give("--column reviewer=1 --column product=2"),
        reviews="u,p,5,1600000000\n",
    ),
    "wrong layout": refusal(
        change("Choose another layout", "=--layout bitcoin"),
        change("--column reviewer=1 --column product=2", "=--column reviewer=1 --column product=2"),
        reviews="u,p,5,1600000000\n",
        flags="--layout yelpchi",
    ),
    "no reviewer": refusal(
        give("--column reviewer=who", "--column reviewer=NAME"), reviews="who,item\nu,p\n"
    ),
    "two reviewers": refusal(
        give("--column reviewer=author_id", "--column reviewer=NAME"),
        give("--column reviewer=2", "its position"),
        reviews="user_id,author_id,item\nu,v,p\n",
    ),
    "two roles": refusal(
        change("a different column", "=--column reviewer=1 --column product=2"),
        reviews=ONE,
        flags="--column reviewer=1 --column product=1",
    ),
    "misspelled column": refusal(
        change("Check its spelling", "=--column rating=r"),
        reviews="user,item,r\nu,p,1\n",
        flags="--column rating=rr",
    ),
    "object": refusal(
        give("--column reviewer=author.steamid", "as in 'author.steamid'"),
        reviews='{"author": {"steamid": "u"}, "item": "p"}',
    ),
    "object as a label": refusal(
        give("--column labels.label=label.value", "labels.label=NAME, as in 'label.value'"),
        reviews=ONE,
        labels='{"user": "u", "label": {"value": "spam"}}',
    ),
    "array": refusal(
        give("--column product=item.0", "'item.0'"), reviews='{"user": "u", "item": ["p"]}'
    ),
    "misspelled path": refusal(
        change("the case of the path", "=--column reviewer=by.Key"),
        reviews='{"by": {"Key": "u"}, "item": "p"}',
        flags="--column reviewer=by.key",
    ),
    **{
        f"wrong flag {wrong}": refusal(change(words, f"={right}"), reviews=ONE, flags=wrong)
        for wrong, words, right in [
            ("--column product", "as in product=sku", "--column product=item"),
            ("--column thing=item", "one of review, reviewer, product", "--column product=item"),
            ("--column rows.product=item", "choose reviews", "--column reviews.product=item"),
            ("--separator ::", "one of the words tab", "--separator comma"),
            ("--encoding x", "such as cp1252", "--encoding cp1252"),
            ("--repeats x", "choose first, last", "--repeats last"),
        ]
    },
    "matrix as reviews": refusal(
        change("give it as --edges", reviews=None, edges=MATRIX), reviews=MATRIX
    ),
    **{
        f"matrix: {words}": refusal(change(words, edges=MATRIX), edges=MATRIX.replace(*fault))
        for words, fault in {
            "in the coordinate format": ("coordinate", "array"),
            "Export the matrix again": ("2 2 1", "2 2"),
            "copy it again": ("2 2 1", "2 2 5"),
            "Give a square matrix": ("2 2 1", "2 3 1"),
        }.items()
    },
    "matrix from 1": refusal(
        change("Add 1 to each id", nodes="node,observed\n1,a\n2,b\n"),
        edges=MATRIX,
        nodes="node,observed\n0,a\n1,b\n",
    ),
}
