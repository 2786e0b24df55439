"""The form of a chapter, as book/publishing.md describes it."""

import re
from itertools import pairwise
from pathlib import Path

import nbformat
import pytest

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("book/*.ipynb"))
LESSONS = [path for path in NOTEBOOKS if path.stem != "welcome"]
TIMING = "nbval-ignore-output"

every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
every_lesson = pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)


def cells(path, kind=None):
    notebook = nbformat.read(path, as_version=4)
    return [cell for cell in notebook.cells if kind in (None, cell.cell_type)]


def prose(path):
    return "\n\n".join(cell.source for cell in cells(path, "markdown"))


def tags(cell):
    return set(cell.metadata.get("tags", []))


def pictures(cell):
    return [out for out in cell.get("outputs", []) if "image/png" in out.get("data", {})]


def test_contents_list_every_page():
    listed = re.findall(r"(?:root|file): book/(\S+)", (ROOT / "_toc.yml").read_text("utf-8"))
    pages = [*NOTEBOOKS, *ROOT.glob("book/*.md")]
    assert sorted(listed) == sorted(path.stem for path in pages)


@every_notebook
def test_outputs_come_from_one_clean_run(path):
    code = cells(path, "code")
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    for output in (output for cell in code for output in cell.outputs):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        assert "image/svg+xml" not in output.get("data", {})


@every_notebook
def test_only_timings_are_exempt_from_comparison(path):
    for cell in cells(path, "code"):
        assert tags(cell) <= {"hide-input", "hide-cell", TIMING}
        assert not re.search("NBVAL|PYTEST_VALIDATE", cell.source)
        if TIMING in tags(cell):
            assert "seconds" in cell.source
            assert "assert" not in cell.source


@every_notebook
def test_figures_have_folded_code_alt_text_and_a_caption(path):
    assert any(map(pictures, cells(path)))
    for cell, following in pairwise([*cells(path), nbformat.v4.new_markdown_cell()]):
        if pictures(cell):
            assert len(pictures(cell)) == 1, cell.source
            assert cell.source.endswith("plt.show()"), cell.source
            assert "hide-input" in tags(cell), cell.source
            assert cell.metadata.get("mystnb", {}).get("image", {}).get("alt"), cell.source
            assert following.source.startswith("**Figure"), cell.source


@every_notebook
def test_markup_also_works_in_jupyterlab(path):
    text = prose(path)
    assert not re.findall(r"^`{3,}\{.*|\{(?:cite|glue|eq|numref|doc)[:\w]*\}`.*", text, re.M)
    labels = re.findall(r"^:label: (\S+)", text, re.M)
    assert set(re.findall(r"\{prf:ref\}`(?:[^`<]*<)?([\w-]+)", text)) <= set(labels)
    for label, number in re.findall(r"\{prf:.*\n:label: ([a-z]+-(\d+))$", text, re.M):
        assert f":label: {label}\n:enumerator: {number}\n" in text


@every_lesson
def test_lesson_has_a_summary_and_three_exercises_with_folded_solutions(path):
    text = prose(path)
    assert text.index("\n## What to remember") < text.index("\n## Exercises")
    exercises = re.findall(r"\{exercise\}.*\n:label: (\S+)", text)
    assert len(exercises) >= 3
    assert re.findall(r"\{solution-start\} (\S+)\n:class: dropdown", text) == exercises


@every_lesson
def test_solutions_run_and_assert(path):
    label, code = None, {}
    for cell in cells(path):
        if cell.cell_type == "code" and label:
            code[label] += cell.source
        elif start := re.search(r"\{solution-start\} (\S+)", cell.source):
            label = start[1]
            code[label] = ""
        if "{solution-end}" in cell.source:
            label = None
    assert code
    assert [label for label, source in code.items() if "assert" not in source] == []
