"""Settings of the site. Build it with `sphinx-build -W docs build/site`; it needs no internet."""

import sys
from pathlib import Path

import pymc_ssde

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "pymc_ssde"
version = release = pymc_ssde.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # It copies MathJax into the site, which would otherwise fetch it.
    "numpydoc",
    "myst_nb",
    "sphinx_copybutton",
    "root_pages",
    "public_names",
]
exclude_patterns = ["_*", "figures", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
myst_dmath_double_inline = True
nb_execution_mode = "off"  # Notebooks are shown with their stored outputs.
nb_merge_streams = True

smartquotes = False  # Docstrings quote values, such as "stationary", for readers to copy.
default_role = "code"
add_module_names = False
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries = False

html_theme = "pydata_sphinx_theme"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_sidebars = {"index": [], "changelog": [], "contributing": []}
html_theme_options = {
    "header_links_before_dropdown": 6,
    "navbar_align": "left",
    "footer_start": [],
    "footer_end": ["sphinx-version"],
    "secondary_sidebar_items": ["page-toc"],
}
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
