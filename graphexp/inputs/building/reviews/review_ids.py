"""Gives an id to each review that the table leaves without one."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from graphexp.engine.graph import scratch
from graphexp.engine.live.review_rows import row_digests
from graphexp.engine.snapshot.layout import SCORE_COLUMN, WEIGHT_COLUMN
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.building.columns.numbering import ROW
from graphexp.inputs.building.reviews.copies import count_copies, find_copies
from graphexp.inputs.building.reviews.links import Links
from graphexp.inputs.tables import spilling, values
from graphexp.inputs.tables.table import Table


def with_review_ids(frame: pl.DataFrame, table: Table, links: Links) -> pl.DataFrame:
    """Add the column `review_id` to the table's parsed rows. The rows may change their order."""
    if "review" in table:
        given_ids = values.ids(table["review"], required=False)
        frame = spilling.frame_of({**frame.to_dict(), "review_id": given_ids})
        lacking = frame["review_id"].is_null()
        if not lacking.any():
            return frame
        derived = _with_derived_ids(spilling.keep(frame, lacking), table, links)
        frame = spilling.stack([spilling.keep(frame, ~lacking), derived])
        derived_count = frame.height - int((~lacking).sum())
    else:
        frame = _with_derived_ids(frame, table, links)
        derived_count = frame.height
    text = "reviews: ids derived from the content of their rows: {}."
    table.origin.summary.count_rule("derived_review_ids", derived_count, text)
    return frame


def _with_derived_ids(frame: pl.DataFrame, table: Table, links: Links) -> pl.DataFrame:
    """Derive each id from its own row only, so that it outlasts reordering and additions.

    Snapshots and users' records hold these ids: the recipe must never change.
    """
    digests = spilling.by_slices(row_digests, frame)
    frame = frame.with_columns(
        review_id=spilling.by_slices(lambda some: some.bin.encode("hex"), digests)
    )
    shares_id = _are_repeated(digests)
    if not shares_id.any():
        return frame
    links_as_written = links.as_own_columns(table)

    def parts() -> Iterator[pl.DataFrame]:
        yield from spilling.slices_of(spilling.keep(frame, ~shares_id))
        copy_count = 0
        for twins in partitions.by_key(spilling.keep(frame, shares_id), "review_id"):
            is_copy = find_copies(twins, table)
            copy_count += int(is_copy.sum())
            kept = twins.filter(~is_copy) if table.origin.options.repeats else twins
            yield _with_numbered_ids(_in_order_of_content(kept, links, links_as_written))
        count_copies(copy_count, table)

    return spilling.stack(parts())


def _are_repeated(digests: pl.Series) -> pl.Series:
    hashes = spilling.by_slices(lambda some: some.bin.reinterpret(dtype=pl.UInt64), digests)
    ascending = spilling.as_array(hashes, np.uint64)
    ascending.sort()
    repeats = scratch.indices_where(np.equal, ascending[:-1], ascending[1:])
    return partitions.are_among(hashes, spilling.as_column(scratch.take(ascending, repeats)))


def _name_in_recipe(column: str) -> str:
    """These two columns count under the names of their roles, as a user's own column would."""
    return column.lstrip("_") if column in (SCORE_COLUMN, WEIGHT_COLUMN) else column


def _in_order_of_content(
    twins: pl.DataFrame, links: Links, links_as_written: Mapping[str, pl.Series]
) -> pl.DataFrame:
    """Reordering the table cannot change this order, nor can `--link` or a key."""
    keys = twins.drop(ROW, *links.stored_names).to_dict()
    keys |= {name: cells.gather(twins[ROW]) for name, cells in links_as_written.items()}
    by_name = [keys[name] for name in sorted(keys, key=_name_in_recipe)]
    return twins.sort([pl.lit(cells) for cells in by_name] + links.stored_names)


def _with_numbered_ids(frame: pl.DataFrame) -> pl.DataFrame:
    """Append -2, -3 and so on to the id of each further row that has the same one."""
    number = pl.int_range(1, pl.len() + 1).over("review_id")
    numbered = pl.when(number > 1).then(pl.format("{}-{}", "review_id", number))
    return frame.with_columns(review_id=numbered.otherwise("review_id"))
