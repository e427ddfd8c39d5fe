"""Running the tutorials. To store new outputs in one:

python tests/support/tutorials.py economics
"""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[2] / "docs" / "tutorials"
# This runs before the first cell, so that a tutorial's own code is what a reader would write.
SETUP = """
import functools, pandas, pymc
%matplotlib inline
pandas.options.display.max_colwidth = 80
pymc.sample = functools.partial(pymc.sample, cores=1, progressbar=False)
"""


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def execute(notebook):
    """Run a notebook at full length in a new kernel, and put the outputs in its cells."""
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SETUP))
    here = {"metadata": {"path": str(FOLDER)}}
    client = NotebookClient(notebook, timeout=3600, record_timing=False, resources=here)
    # The kernel that is registered as "python3" may belong to another environment.
    client.km = client.create_kernel_manager()
    client.km.kernel_spec.argv[0] = sys.executable
    client.execute()
    del notebook.cells[0]


def is_result(output):
    """Tell a result from the log and the progress bars."""
    if output.output_type == "display_data":
        return "image/png" in output.data
    return output.get("name") != "stderr" and bool(output.get("text", "-").strip())


def store(name, notebook):
    """Write a notebook with its results, and without what depends on the machine."""
    for count, cell in enumerate(code_cells(notebook), 1):
        cell.execution_count, cell.outputs = count, list(filter(is_result, cell.outputs))
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = count
    notebook.metadata = {
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
        "language_info": {"name": "python"},
    }
    nbformat.write(notebook, FOLDER / f"{name}.ipynb")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        execute(notebook := read(name))
        store(name, notebook)
