"""What a store keeps about campaigns, besides its snapshots' signals."""

from functools import cached_property

from graphexp.engine.campaigns.dismissals import Dismissals
from graphexp.engine.campaigns.names import Names
from graphexp.storage import Location


class Records:
    """`root` is None for a snapshot that stands alone. Only a worker `may_write`."""

    def __init__(self, root: Location | None, *, may_write: bool = False) -> None:
        self.names = None if root is None else Names(root, may_write=may_write)
        self._dismissals = None if root is None else Dismissals(root)

    @cached_property
    def dismissed(self) -> frozenset[int]:
        """The digests of the dismissed reviews, as of the first use or the last `reload`."""
        return self._read_dismissed()

    def reload(self) -> None:
        self.dismissed = self._read_dismissed()

    def _read_dismissed(self) -> frozenset[int]:
        return self._dismissals.reviews() if self._dismissals else frozenset()
