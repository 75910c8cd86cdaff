"""Execute the notebooks and store their outputs; with --quick, execute them at a reduced size and store nothing."""

import argparse
import os
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parents[1] / "notebooks"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    arguments = parser.parse_args()
    if arguments.quick:
        os.environ["NOTEBOOKS_QUICK"] = "1"
    for path in arguments.paths:
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        nbclient.execute(notebook, cwd=FOLDER, timeout=900, record_timing=False)
        if not arguments.quick:
            nbformat.write(notebook, path)
