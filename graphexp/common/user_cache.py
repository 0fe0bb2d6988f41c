"""Where this user's programs keep what they can make or fetch again."""

import os
from pathlib import Path


def user_cache_folder() -> Path:
    # Path.expanduser would raise for a user who has no home folder.
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
