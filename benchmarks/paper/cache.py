"""Keeps the slow baselines' arrays between runs."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


def cached(
    folder: Path, name: str, inputs: bytes, compute: Callable[[], NDArray[Any]]
) -> NDArray[Any]:
    """`name` carries a version, to be raised when the same inputs would give another result."""
    path = folder / f"{name}-{hashlib.sha256(inputs).hexdigest()[:16]}.npy"
    if not path.is_file():
        folder.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial.npy")
        np.save(partial, compute())
        partial.replace(path)
    return np.load(path)
