"""How an attempt at a job can end."""

from enum import StrEnum


class Outcome(StrEnum):
    """The values are the `outcome` label of graphexp_worker_jobs_total."""

    DONE = "done"
    EXPIRED = "expired"
    """Its caller's deadline had passed."""
    DROPPED = "dropped"
    """Its audit had ended."""
    STALE = "stale"
    """Its result did not count, as when another worker had taken the job over."""
    DECLINED = "declined"
    """This worker could not do it, and left it to another."""
    FAILED = "failed"
    SET_ASIDE = "set_aside"
    """It failed for the last time."""
