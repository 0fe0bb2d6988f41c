import codecs
from contextlib import closing
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from graphexp import open_audit
from graphexp.errors import UnavailableError
from graphexp.outputs import row_files
from graphexp.outputs.audit_folder import save_audit

REPORT, ROWS = open_audit(Path(__file__).parents[1] / "formats/v1/audit")


@pytest.mark.parametrize("last_id", ["plain", "é"])
def test_parts_make_the_files_that_one_table_would(last_id, tmp_path, monkeypatch):
    monkeypatch.setattr(row_files, "_MOVED_BYTES", 1000)
    rows = ROWS.with_columns(ROWS["review_id"].clone().scatter(len(ROWS) - 10, last_id))
    save_audit(REPORT, rows.iter_slices(8), tmp_path, tmp_path / "rows.csv")
    assert_frame_equal(open_audit(tmp_path).rows, rows)
    mark = b"" if last_id.isascii() else codecs.BOM_UTF8
    assert (tmp_path / "rows.csv").read_bytes() == mark + row_files.csv_part(rows, header=True)


@pytest.mark.parametrize("error", [UnavailableError("The service is gone."), KeyboardInterrupt()])
def test_rows_that_break_off_leave_the_earlier_files_alone(error, tmp_path):
    def parts():
        yield ROWS.head(5)
        raise error

    save_audit(REPORT, [ROWS], tmp_path, tmp_path / "rows.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(type(error)):
        save_audit(REPORT, parts(), tmp_path, tmp_path / "rows.csv")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "opened", [row_files.CsvRows, lambda path: row_files.ParquetRows(path, ROWS.schema, {})]
)
def test_a_full_disk_gives_the_systems_error(opened):
    many = pl.concat([ROWS] * 100)
    with (
        pytest.raises(OSError, match=r"^\[Errno 28\] No space left on device$"),
        closing(opened(Path("/dev/full"))) as file,
    ):
        for _ in range(30):
            file.write(many)
