"""Takes the client's files from the one `graphexp` package, so that no code exists twice."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

CLIENT_FILES = (
    "graphexp/__init__.py",
    "graphexp/py.typed",
    "graphexp/errors.py",
    "graphexp/client/*.py",
    "graphexp/common/__init__.py",
    "graphexp/common/appeal_template.py",
    "graphexp/common/appeals.py",
    "graphexp/common/audit_options.py",
    "graphexp/common/campaigns.py",
    "graphexp/common/detectors.py",
    "graphexp/common/events.py",
    "graphexp/common/hosts.py",
    "graphexp/common/installed.py",
    "graphexp/common/links.py",
    "graphexp/common/options.py",
    "graphexp/common/placeholders.py",
    "graphexp/common/times.py",
    "graphexp/common/versions.py",
    "graphexp/v1/__init__.py",
    "graphexp/v1/audit_pb2*.py*",
)


class ClientFiles(BuildHookInterface):  # type: ignore[misc]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = Path(self.root)
        # A source distribution carries the files. In the repository they are one folder up.
        root = here if (here / "graphexp").is_dir() else here.parent
        for pattern in CLIENT_FILES:
            for path in root.glob(pattern):
                build_data["force_include"][str(path)] = path.relative_to(root).as_posix()
