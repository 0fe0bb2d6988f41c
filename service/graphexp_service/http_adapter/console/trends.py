"""The chart of a sample's estimate, as its labels are added."""

from graphexp.engine.audit.sampling import miss_rate
from graphexp.outputs.pages.trend_charts import Chart, Line, Mark
from graphexp.runtime.labelling.samples import Sample

_MOST_MARKS = 24


def narrowing(sample: Sample) -> Chart:
    """The sample's miss rate after ever more of its labels."""
    total = len(sample.labels)
    steps = min(total, _MOST_MARKS)
    counts = [round(total * step / steps) for step in range(1, steps + 1)]
    marks = [
        Mark(step, *rate)
        for step, count in enumerate(counts)
        if (rate := miss_rate(sample.strata, sample.found(count)))
    ]
    return Chart([f"{count:,}" for count in counts], [Line("on_arrival", "", marks)], axis_end=1)
