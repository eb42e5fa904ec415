"""The manual's map of the paper, its reference pages and its bibliography match the code."""

import re
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

import setreach

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
METHOD = (DOCS / "method.md").read_text("utf-8")

NAME = r"[A-Z][^\W\d_]*[^\W\d_A-Z]"  # It ends in a small letter, so "CORA 2022" is no citation.
AUTHORS = rf"{NAME}(?:(?:, {NAME})* and {NAME}| et al\.)?"
CITATION = re.compile(rf"\b({AUTHORS})(?:'s)?(?: \(|,? )((?:19|20)\d\d)[a-z]?[);]")


def citations(text):
    """The pairs (authors, year) in prose or in comments, where they may run over a line's end."""
    return CITATION.findall(re.sub(r"\s*\n\s*(?:# )?", " ", text))


def test_citations_are_recognised():
    text = "As Raković et al. (2005) and Lawson and\n  # Hanson (1974), not CORA 2022 (Bauer 1963)."
    found = [("Raković et al.", "2005"), ("Lawson and Hanson", "1974"), ("Bauer", "1963")]
    assert citations(text) == found


def test_every_citation_is_in_the_bibliography():
    entries = re.findall(
        r"^- \*\*(.+?) \((\d{4})\)", (DOCS / "bibliography.md").read_text("utf-8"), re.M
    )
    known = set(entries)
    known |= {(f"{names.split(',')[0]} et al.", year) for names, year in entries if "," in names}
    files = [ROOT / "README.md", *DOCS.glob("*.md"), *ROOT.glob("setreach/**/*.py")]
    missing = [
        f"{path.name}: {names} ({year})"
        for path in files
        for names, year in citations(path.read_text("utf-8"))
        # A sentence may open with a word and a comma, as in "Here, Scott and Braatz (2016)".
        if (names, year) not in known and (names.partition(", ")[2], year) not in known
    ]
    assert not missing, "Add a line to docs/bibliography.md for each."


def test_every_public_name_has_a_reference_entry():
    pages = {path.stem: path.read_text("utf-8") for path in DOCS.glob("reference/*.rst")}
    entries = re.findall(r"^\.\. auto\w+:: setreach\.(\w+)", "".join(pages.values()), re.M)
    assert sorted(entries) == sorted(set(setreach.__all__) - {"__version__"})
    listed = re.findall(r"^reference/(\w+)$", (DOCS / "api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(pages)


@pytest.mark.parametrize("page", sorted(DOCS.glob("*.md")), ids=lambda page: page.name)
def test_every_linked_object_exists(page):
    text = page.read_text("utf-8")
    for name, path in re.findall(r"\[`([\w.]+)`\]\(\.\./(setreach/[\w/]+)\.py\)", text):
        module = import_module(path.replace("/", "."))
        # `vars` leaves out what is inherited, so the link leads to the file with the definition.
        reduce(lambda owner, part: vars(owner)[part], name.split("."), module)
        assert vars(module)[name.split(".")[0]].__module__ == module.__name__, name
    for path in re.findall(r"\]\(#setreach\.([\w.]+)\)", text):
        *owners, name = path.split(".")
        owner = reduce(getattr, owners, setreach)
        assert hasattr(owner, name) or any(
            name in getattr(base, "__annotations__", {}) for base in owner.__mro__
        ), path


def test_the_map_covers_the_paper():
    tables = METHOD[METHOD.index("## The paper in the code") : METHOD.index("## The guarantee")]
    places = " ".join(re.findall(r"^\| ([^|]+) \|", tables, re.M))
    numbers = {int(number) for number in re.findall(r"\((\d+)\)", places)}
    for first, last in re.findall(r"\((\d+)\) to \((\d+)\)", places):
        numbers.update(range(int(first), int(last)))
    assert numbers == set(range(1, 36))
    for kind, count in {"Lemma": 3, "Proposition": 2, "Offline": 2, "Online": 3}.items():
        assert all(f"{kind} {number + 1}" in places for number in range(count)), kind
    assert all(f"[`{name}`](../setreach/paper.py)" in tables for name in setreach.paper.__all__)
