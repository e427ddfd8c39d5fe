"""This module runs the examples of the README and the manual, and draws the manual's figures.

An image in `docs/figures` is the figure that the example before it leaves open. To draw those of
some pages again, run `python tests/support/manual.py docs/how-to/forecast.md ...`.
"""

import contextlib
import functools
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pymc as pm
from PIL import Image

ROOT = Path(__file__).parents[2]
_PATTERNS = "README.md", "docs/*.md", "docs/how-to/*.md", "docs/explanation/*.md"
PAGES = [page.relative_to(ROOT).as_posix() for p in _PATTERNS for page in sorted(ROOT.glob(p))]
_FEW_DRAWS = 100


def examples(page):
    return [code for code, _ in _parts(page) if code]


def _parts(page):
    """Return a page's examples and figures in order, as pairs (code, "") and ("", file name)."""
    pattern = r"^```python\n(.*?)^```|^!\[[^]]*\]\(\.\./figures/([^)]+)\)"
    return re.findall(pattern, (ROOT / page).read_text("utf-8"), re.S | re.M)


def _sample_briefly(sample, draws=None, **options):
    return sample(_FEW_DRAWS, **options | {"tune": _FEW_DRAWS, "chains": 2, "cores": 1})


def _save_figure(name):
    """Save the current figure with a palette of colours, which makes the file far smaller."""
    file = ROOT / "docs" / "figures" / name
    plt.savefig(file, dpi=110, bbox_inches="tight")
    Image.open(file).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(file)


def _run(page, parts, folder):
    plt.switch_backend("Agg")
    namespace = {"__name__": "__main__"}
    with contextlib.chdir(folder):
        for code, figure in parts:
            if figure:
                _save_figure(figure)
            else:
                exec(compile(code, page, "exec"), namespace)
    plt.close("all")
    return namespace


def run_page(page, folder, briefly=False):
    """Run a page's examples in order, as one script in `folder`, and return its variables.

    With `briefly`, every call of `pm.sample` takes only a few draws.
    """
    sample = functools.partial(_sample_briefly, pm.sample) if briefly else pm.sample
    with mock.patch.object(pm, "sample", sample):
        return _run(page, [(code, "") for code in examples(page)], folder)


def draw_figures(page):
    """Run a page's examples as far as its last figure, and save each figure."""
    parts = _parts(page)
    while parts and not parts[-1][1]:
        parts.pop()
    with tempfile.TemporaryDirectory() as folder:
        _run(page, parts, folder)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        draw_figures(argument)
