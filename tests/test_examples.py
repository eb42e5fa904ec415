"""Every Python example in the README and the manual runs.

The blocks of a page share one namespace. A comment `<!-- needs: X -->` just above a block names a
module, or a file of the outside data, without which the page stops there. It may also name a file
of the project, which the block then finds as it would from the project's root.
"""

import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^((?:<!-- needs: \S+ -->\n+)*)```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {}
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python")
    try:
        for block in blocks:
            for need in re.findall(r"needs: (\S+)", block[1]):
                if (ROOT / need).is_file():
                    (tmp_path / need).parent.mkdir(exist_ok=True)
                    shutil.copy(ROOT / need, tmp_path / need)
                elif "/" in need:
                    shutil.copy(request.getfixturevalue("shared_data") / need, tmp_path)
                else:
                    pytest.importorskip(need)
            above = "\n" * text.count("\n", 0, block.start(2))  # keeps the line numbers true
            exec(compile(above + block[2], str(page), "exec"), namespace)
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []
