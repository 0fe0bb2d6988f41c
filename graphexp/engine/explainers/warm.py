"""Does beforehand what the first request would otherwise have to wait for.

Kernels are compiled in sets. A lock file in the cache says that some process is at work on a set,
so the processes of one machine share the sets among them, and none is compiled twice.
"""

import fcntl
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from enum import StrEnum
from functools import partial

from graphexp.common.options import FreshReview, SearchOptions, Target
from graphexp.engine.explain import warm
from graphexp.engine.explain.typical import typical_of
from graphexp.engine.jit import run_if_cached
from graphexp.engine.kernel_cache import cache_folder
from graphexp.engine.live.outdated import warm_up_outdated_links
from graphexp.engine.live.warm import warm_up_live_graph
from graphexp.engine.snapshot import Snapshot

_LOCK_PATIENCE_SECONDS = 180  # A process that holds a lock for longer has probably been suspended.
_LOCK_POLL_SECONDS = 0.05


class KernelSet(StrEnum):
    """Kernels that are needed together. They are compiled in this order.

    On two cores, the process that starts first thus gets the search and the union, and its helper
    the encoder, which is somewhat less work.
    """

    GREEDY = "ge-g"
    ENCODER = "encoder"
    UNION = "union"
    AGREEMENT = "agreement"
    TYPICAL = "typical"
    REPORT = "report"
    LIVE = "live"
    LOCAL = "ge-l"
    PRUNED = "pruned"
    EXACT = "exact"


def _warm_up_live() -> None:
    warm_up_live_graph()
    warm_up_outdated_links()


_WARM_UPS: dict[KernelSet, Callable[[], None]] = {
    KernelSet.ENCODER: warm.warm_up_encoder,
    KernelSet.GREEDY: partial(warm.warm_up_search, "ge-g"),
    KernelSet.UNION: warm.warm_up_union,
    KernelSet.AGREEMENT: warm.warm_up_agreement,
    KernelSet.TYPICAL: warm.warm_up_typical,
    KernelSet.REPORT: warm.warm_up_report,
    KernelSet.LIVE: _warm_up_live,
    KernelSet.LOCAL: partial(warm.warm_up_search, "ge-l"),
    KernelSet.PRUNED: partial(warm.warm_up_search, "ge-g", prune=0.5),
    KernelSet.EXACT: partial(warm.warm_up_search, "exact"),
}


def sets_to_search(options: SearchOptions) -> set[KernelSet]:
    if options.method == "ge-l":
        return {KernelSet.LOCAL}
    needed = {KernelSet.PRUNED if options.prune > 0 else KernelSet.GREEDY}
    if options.method == "exact":
        needed.add(KernelSet.EXACT)
    return needed


def sets_to_explain(
    options: SearchOptions, targets: Iterable[Target] = (), *, live: bool = False
) -> set[KernelSet]:
    needed = {KernelSet.ENCODER, KernelSet.UNION, KernelSet.TYPICAL, *sets_to_search(options)}
    needed |= {KernelSet.GREEDY, KernelSet.AGREEMENT}  # They look for a size that agrees.
    # A fresh review's priors may have to be computed, which a live graph does.
    if live or any(isinstance(target, FreshReview) for target in targets):
        needed.add(KernelSet.LIVE)
    return needed


def load_cached(kernel_sets: Iterable[KernelSet]) -> list[KernelSet]:
    """Load those of the sets that are in the cache, and return the others. It compiles nothing."""
    return [each for each in _in_order(kernel_sets) if not run_if_cached(_WARM_UPS[each])]


def warm_up(kernel_sets: Iterable[KernelSet] = KernelSet) -> None:
    """Load the kernels from the cache, and compile those that no other process is compiling."""
    for kernel_set in warm_up_unclaimed(kernel_sets):
        with claiming(kernel_set, patience=_LOCK_PATIENCE_SECONDS):
            _WARM_UPS[kernel_set]()


def warm_up_unclaimed(kernel_sets: Iterable[KernelSet]) -> list[KernelSet]:
    """As `warm_up`, but return the sets that another process is at work on, and do not wait."""
    left_to_others = []
    for kernel_set in _in_order(kernel_sets):
        with claiming(kernel_set) as is_ours:
            if is_ours:
                _WARM_UPS[kernel_set]()
            else:
                left_to_others.append(kernel_set)
    return left_to_others


def can_share_kernels() -> bool:
    """Whether there is a cache to write to, through which processes can hand kernels over."""
    return cache_folder() is not None


@contextmanager
def claiming(work: str, patience: float = 0.0) -> Iterator[bool]:
    """Hold the cache's lock of this name. Gives False if another process has it for too long."""
    folder, deadline = cache_folder(), time.monotonic() + patience
    with ExitStack() as held:
        is_ours = True
        try:
            if folder is not None:
                lock_file = held.enter_context((folder / f"{work}.lock").open("a"))
                while not (is_ours := _try_lock(lock_file.fileno())):
                    if time.monotonic() >= deadline:
                        break
                    time.sleep(_LOCK_POLL_SECONDS)
        except OSError:  # The file system has no locks. At worst, some work is done twice.
            is_ours = True
        yield is_ours


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _in_order(kernel_sets: Iterable[KernelSet]) -> list[KernelSet]:
    return sorted(kernel_sets, key=list(KernelSet).index)


def prepare(snapshot: Snapshot) -> None:
    """Find a snapshot's typical review. A further call costs nothing."""
    typical_of(snapshot)
