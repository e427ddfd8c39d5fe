"""Running the examples of the README and the manual."""

import contextlib
import re
from pathlib import Path

import matplotlib

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.S | re.M)


def run_page(page, folder):
    """Run a page's examples in order, as one script in `folder`, and return its variables."""
    matplotlib.use("Agg")
    namespace = {"__name__": "__main__"}
    with contextlib.chdir(folder):
        for example in examples(page):
            exec(compile(example, page, "exec"), namespace)
    return namespace
