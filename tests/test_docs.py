"""Every Python block of the README and the manual runs. A page's blocks share their names."""

import re
from pathlib import Path

import pytest

import numpyro_levy as nl

ROOT = Path(__file__).parents[1]
PAGES = {
    path: re.findall(r"```python\n(.*?)```", path.read_text(), re.S)
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [path for path in PAGES if PAGES[path]], ids=lambda path: path.name
)
def test_code_blocks_run(path):
    names = {}
    for block in PAGES[path]:
        exec(compile(block, str(path), "exec"), names)
    assert names["nl"] is nl


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"\w+", (ROOT / "docs" / "reference.md").read_text()))
    assert set(nl.__all__) <= listed
