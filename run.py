#!/usr/bin/env python3
"""Run jaxuq, or `test` it, from a clone. The first use installs it in .venv."""

import os
import subprocess
import sys
from pathlib import Path

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("jaxuq needs Python 3.11 or later.")

root = Path(__file__).resolve().parent
venv = Path(os.environ.get("JAXUQ_VENV", root / ".venv"))
python = venv / ("Scripts" if os.name == "nt" else "bin") / "python"
testing = sys.argv[1:2] == ["test"]
stamp, wanted = (
    venv / f"installed-{'test' if testing else 'run'}",
    (root / "pyproject.toml").read_text(),
)
try:
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"Installing into {venv} (only this once)", file=sys.stderr)
        subprocess.check_call([sys.executable, "-m", "venv", venv])
        target = f"{root}[test]" if testing else root
        subprocess.check_call(
            [python, "-m", "pip", "install", "-q", "-e", target], stdout=sys.stderr
        )
        stamp.write_text(wanted)
    if testing:
        pytest = [python, "-m", "pytest", "-n", "2", "--dist", "loadfile"]
        sys.exit(subprocess.call([*pytest, *sys.argv[2:]], cwd=root))
    sys.exit(subprocess.call([python, "-m", "jaxuq", *sys.argv[1:]]))
except subprocess.CalledProcessError:
    sys.exit("The installation failed: see the messages above.")
except KeyboardInterrupt:
    sys.exit(130)
