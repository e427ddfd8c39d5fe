"""This extension shows README.md and CHANGELOG.md as pages of the site.

Both lie above docs/, and all links are written to work on GitHub. So the links in those two files
are made relative to docs/, and links to them are led to the pages that include them.
"""

import posixpath
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE_OF = {"../README.md": "index.md", "../CHANGELOG.md": "changelog.md"}
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
INCLUDE = re.compile(r"^```\{include\} \.\./(\S+)\n```$", re.M)


def read_page(app, docname, source):
    folder = posixpath.dirname(docname) or "."

    def included(match):
        app.env.note_dependency(ROOT / match[1])
        text = (ROOT / match[1]).read_text("utf-8")
        return LINK.sub(lambda link: posixpath.relpath(f"/{link[0]}", "/docs"), text)

    def redirected(link):
        page = PAGE_OF.get(posixpath.normpath(f"{folder}/{link[0]}"))
        return posixpath.relpath(page, folder) if page else link[0]

    source[0] = LINK.sub(redirected, INCLUDE.sub(included, source[0]))


def setup(app):
    app.connect("source-read", read_page)
    return {"parallel_read_safe": True}
