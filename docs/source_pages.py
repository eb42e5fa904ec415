"""A Sphinx extension that puts the source code into the manual, so that links can open a line.

A page writes [`Class.method`](../setreach/module.py), which in the repository opens that file. In
the built manual it opens the line that defines the name. Sphinx's own viewcode cannot do this,
because it knows only the public objects.
"""

import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer
from sphinx.pycode import ModuleAnalyzer

ROOT = Path(__file__).resolve().parents[1]
LINK = re.compile(r"\[`([\w.]+)`\]\(\.\./(setreach/[\w/]+)\.py\)")
# The page is wide enough for 100 columns, and marks the line that a link has opened.
STYLE = """<style>
html {scroll-behavior: auto}
.content {width: 58em}
.toc-drawer {display: none}
.highlight :target {display: block; background: #fc03}
</style>"""


def address(module, name):
    """The page and line of a definition, from the top of the manual."""
    analyzer = ModuleAnalyzer.for_module(module)
    analyzer.analyze()
    return f"source/{module}.html#line-{analyzer.tags[name][1]}"


def link_to_lines(app, docname, source):
    def anchor(link):
        target = address(link[2].replace("/", "."), link[1])
        name = link[1].replace("_", "&#95;")  # or Markdown would set __init__ in bold
        return f'<a href="{target}"><code class="literal">{name}</code></a>'

    source[0] = LINK.sub(anchor, source[0])


def reference_link(domain, info):
    """The target of [source] on a page in reference/. A plain attribute has none."""
    member = import_module(info["module"])
    for name in info["fullname"].split("."):
        member = getattr(member, name, None)
    member = member.func if isinstance(member, cached_property) else getattr(member, "fget", member)
    member = inspect.unwrap(member)
    if not (inspect.isroutine(member) or inspect.isclass(member)):
        return None
    return "../" + address(member.__module__, member.__qualname__)


def source_pages(app):
    formatter = HtmlFormatter(linespans="line")
    for path in sorted(ROOT.glob("setreach/**/*.py")):
        name = path.relative_to(ROOT)
        code = highlight(path.read_text("utf-8"), PythonLexer(), formatter)
        page = {"title": name.as_posix(), "body": f"{STYLE}<h1>{name.as_posix()}</h1>{code}"}
        yield "source/" + ".".join(name.with_suffix("").parts), page, "page.html"


def setup(app):
    app.config.linkcode_resolve = reference_link
    app.connect("source-read", link_to_lines)
    app.connect("html-collect-pages", source_pages)
