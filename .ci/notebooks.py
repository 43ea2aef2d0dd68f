"""Execute every notebook, or those whose names begin as given. With --write, store the outputs."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    if "--write" in sys.argv:
        for cell in notebook.cells:
            if cell.cell_type == "code":  # warnings name this machine's paths
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
    print(f"ran {path.name}", flush=True)


if __name__ == "__main__":
    wanted = tuple(name for name in sys.argv[1:] if name != "--write") or ""
    paths = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(execute, [path for path in paths if path.name.startswith(wanted)]))
