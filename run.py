"""Run a model script or the tests in a private environment, which is set up on first use.

python run.py galaxy [options]     any script in models/
python run.py test [options]       pytest
python run.py benchmarks [options]
python run.py papers [options]     the papers' tables and figures
python run.py docs                 the manual, into docs/_build
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("NUMPYRO_LEVY_VENV", ROOT / ".venv")).resolve()
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# Each task's optional dependencies, and its arguments to Python.
TASKS = {
    "test": ("[test]", ["-m", "pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "loadfile"]),
    "benchmarks": ("[benchmark]", ["benchmarks/run.py"]),
    "papers": ("", ["benchmarks/papers.py"]),
    "docs": ("[docs]", ["-m", "sphinx", "-W", "-q", "docs", "docs/_build"]),
}
SCRIPTS = {
    path.stem: ("[geometry]" if path.stem in ("gorillas", "counties") else "", [str(path)])
    for path in sorted(ROOT.glob("models/*.py"))
}


def install(extras: str) -> None:
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()
    stamp = ENVIRONMENT / f"installed{extras}"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(
        f"Installing into {ENVIRONMENT}. This is needed once, and takes a few minutes.", flush=True
    )
    if not any(ENVIRONMENT.glob("installed*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    if subprocess.call(
        [PYTHON, "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}{extras}"]
    ):
        sys.exit("The installation failed. See pip's message above.")
    stamp.write_text(wanted)


def main() -> int:
    if sys.version_info[:2] < (3, 11):  # noqa: UP036
        sys.exit(f"This is Python {sys.version.split()[0]}. Run it with Python 3.11 or later.")
    task, *options = sys.argv[1:] or ["--help"]
    if task not in TASKS | SCRIPTS:
        print(f"{__doc__}\nThe scripts are: {', '.join(SCRIPTS)}.")
        return 0 if task in ("-h", "--help") else 2
    extras, arguments = (TASKS | SCRIPTS)[task]
    install(extras)
    return subprocess.call([PYTHON, *arguments, *options], cwd=ROOT if task in TASKS else None)


if __name__ == "__main__":
    sys.exit(main())
