"""What the names in a folder or an archive tell: which files hold rows, their order, and keys."""

import re
from collections.abc import Collection
from urllib.parse import unquote

from graphexp.errors import InputError

# Checksums, the manifests of Redshift and Athena, Hadoop's folder markers, and notes for people.
_SIDE_FILE = re.compile(
    r".*\.(crc|md5|sha\d+|metadata)|.*manifest(\.json)?|.*_\$folder\$|(md5|sha\d+)sums(\.txt)?"
    r"|(readme|licen[sc]e)(\.\w+)?|thumbs\.db|desktop\.ini|~\$.*",
    re.IGNORECASE,
)
_KEY_AND_VALUE = re.compile(r"(?P<key>[^=]+)=(?P<value>.*)", re.DOTALL)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_LOG_BY_TABLE_FORMAT = {
    "a Delta Lake": re.compile(r"(^|/)_delta_log/"),
    "a Hudi": re.compile(r"(^|/)\.hoodie/"),
    "an Iceberg": re.compile(r"(^|/)metadata/[^/]*\.metadata\.json$"),
}
_UNFINISHED_EXPORT = re.compile(r"(^|/)_temporary/")


def parts_among(container: str, names: Collection[str]) -> tuple[list[str], list[str]]:
    """Return the names of the files that hold rows, in their order, and the names of the others.

    Args:
        container: What messages call the folder, the pattern or the archive.
        names: The paths of its files, from the container on, with slashes.
    """
    for table_format, log_name in _LOG_BY_TABLE_FORMAT.items():
        if any(map(log_name.search, names)):
            raise InputError(
                f"{container} is {table_format} table, whose files also hold rows that were "
                "deleted or replaced. Export its current rows as plain Parquet."
            )
    if any(map(_UNFINISHED_EXPORT.search, names)):
        raise InputError(
            f"{container} has a _temporary folder, so its export has not finished. Wait for it. "
            "If that folder is left over from an earlier run, delete it."
        )
    parts = sorted(filter(_holds_rows, names), key=_natural_order)
    if not parts:
        raise InputError(
            f"{container} holds no table. Check the path; a file whose name starts with _ or . "
            "must be given by its own name."
        )
    return parts, sorted(set(names) - set(parts))


def folder_keys(path: str) -> dict[str, str | None]:
    """Read the folders of a file's path that are named KEY=VALUE, as Hive and Spark write them."""
    keys = {}
    for folder in path.split("/")[:-1]:
        if pair := _KEY_AND_VALUE.fullmatch(folder):
            # A name that is not UTF-8 reaches Python with lone surrogates, which no column holds.
            key, value = (unquote(text.encode(errors="replace")) for text in pair.groups())
            keys[key] = None if value in ("", _HIVE_NULL) else value
    return keys


def _holds_rows(name: str) -> bool:
    *folders, file_name = name.split("/")
    plain_folders = [folder for folder in folders if "=" not in folder and folder != "."]
    is_hidden = any(each.startswith(("_", ".")) for each in (*plain_folders, file_name))
    return not is_hidden and not _SIDE_FILE.fullmatch(file_name)


def _natural_order(name: str) -> list[tuple[int, str]]:
    """Numbers count by their size, so that month=2 comes before month=10."""
    pieces = re.split(r"([0-9]{1,18})", name)  # Every second piece is a number.
    return [(int(piece), piece) if index % 2 else (0, piece) for index, piece in enumerate(pieces)]
