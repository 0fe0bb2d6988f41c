"""The experiments' own virtual environment, which keeps the baselines' libraries out of others.

It needs only the standard library, so that any Python 3.11+ can start the command.
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path
from typing import NoReturn

ROOT = Path(__file__).resolve().parents[2]
_FOLDER = ROOT / ".venv-paper"
_REQUIREMENTS = Path(__file__).with_name("requirements.txt")
_CONSTRAINTS = ROOT / "constraints.txt"


def is_active() -> bool:
    return Path(sys.prefix).resolve() == _FOLDER.resolve()


def restart_inside(arguments: list[str]) -> NoReturn:
    """Set the environment up if its pins have changed, and let its Python take over."""
    python, stamp = str(_FOLDER / "bin" / "python"), _FOLDER / ".installed"
    pins = (_REQUIREMENTS, _CONSTRAINTS, ROOT / "pyproject.toml")
    wanted = hashlib.sha256(b"".join(path.read_bytes() for path in pins)).hexdigest()
    if not stamp.is_file() or stamp.read_text() != wanted:
        print(f"Installing the baselines' libraries into {_FOLDER}", file=sys.stderr, flush=True)
        install = [python, "-m", "pip", "install", "--quiet", "--constraint", str(_CONSTRAINTS)]
        install += ["--requirement", str(_REQUIREMENTS), "--editable", f"{ROOT}[demo]"]
        for command in ([sys.executable, "-m", "venv", str(_FOLDER)], install):
            if subprocess.run(command, check=False, stdout=sys.stderr).returncode:
                sys.exit(
                    f"Could not set up {_FOLDER}. Mend the error above and run again, or install "
                    f"this project and {_REQUIREMENTS} yourself and pass --no-venv."
                )
        stamp.write_text(wanted)
    os.execv(python, [python, "-m", "benchmarks.paper", *arguments])
