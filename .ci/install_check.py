"""Install a wheel, and from the git URL, and run the README's example outside the checkout."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
CHECK = """
import pathlib
package = pathlib.Path(nl.__file__).parent
assert package.parent == pathlib.Path.cwd(), package
assert (package / "py.typed").exists() and (package / "datasets" / "CREDITS.md").exists()
assert all(len(getattr(nl.datasets, name)()) for name in nl.datasets.__all__)
"""

with tempfile.TemporaryDirectory() as scratch:
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", scratch, ROOT], check=True)
    for name, source in {
        "wheel": next(Path(scratch).glob("*.whl")),
        "git": f"git+{ROOT.as_uri()}",
    }.items():
        target = Path(scratch, name)
        subprocess.run([*pip, "install", "--no-deps", "--target", target, source], check=True)
        environment = os.environ | {"MPLBACKEND": "Agg"}
        subprocess.run(
            [sys.executable, "-c", example + CHECK], cwd=target, env=environment, check=True
        )
        print(f"the example runs from the {name} installation", flush=True)
