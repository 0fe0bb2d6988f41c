"""Small exports, as warehouses and scrapers write them."""

import io
import tarfile
import zipfile

import polars as pl
import xlsxwriter

HEADER = "review_id,user_id,product_id,rating,date,label\n"
ROWS = [
    "r0,ann,tea,5,2023-02-07 22:15:00,spam\n",
    "r1,ann,jam,4,2023-02-08 01:45:00,genuine\n",
    "r2,bob,tea,1,2023-03-01 09:00:00,spam\n",
    "r3,cy,jam,3,2023-10-20 09:30:00,genuine\n",
    "r4,di,tea,5,2023-11-22 17:05:00,genuine\n",
    "r5,di,oil,2,2024-01-25 08:00:00,genuine\n",
]
WHOLE = HEADER + "".join(ROWS)
FIRST, SECOND = HEADER + "".join(ROWS[:3]), HEADER + "".join(ROWS[3:])


def frame(text=WHOLE):
    return pl.read_csv(text.encode(), try_parse_dates=True)


def parquet(table):
    out = io.BytesIO()
    table.write_parquet(out)
    return out.getvalue()


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def write(path, content):
    """A dict becomes a folder, with a file for each of its keys."""
    if isinstance(content, dict):
        path.mkdir(parents=True, exist_ok=True)
        for name, inner in content.items():
            write(path / name, inner)
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(as_bytes(content))
    return path


def zipped(files, method=zipfile.ZIP_DEFLATED):
    """`files` is a dict, or a list of names and contents."""
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", method) as archive:
        for name, content in files.items() if isinstance(files, dict) else files:
            archive.writestr(name, content)
    return out.getvalue()


def tarred(files, mode="w", **attributes):
    """The last member gets the `attributes`, such as a `type`."""
    out = io.BytesIO()
    pairs = list(files.items() if isinstance(files, dict) else files)
    with tarfile.open(fileobj=out, mode=mode) as archive:
        for number, (name, content) in enumerate(pairs, 1):
            entry = tarfile.TarInfo(name)
            entry.size = len(as_bytes(content))
            if number == len(pairs):
                for attribute, value in attributes.items():
                    setattr(entry, attribute, value)
            archive.addfile(entry, io.BytesIO(as_bytes(content)))
    return out.getvalue()


def workbook(**sheets):
    """An xlsx file. Each sheet maps a cell, such as "A1", to the row that starts there."""
    out = io.BytesIO()
    with xlsxwriter.Workbook(out) as book:
        for name, cells in sheets.items():
            sheet = book.add_worksheet(name)
            for corner, row in cells.items():
                sheet.write_row(corner, row)
    return out.getvalue()
