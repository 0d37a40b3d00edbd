"""Runs every example in the README, the docs, the notebook and the docstrings, and follows links.

A page's blocks run in order, in one namespace and one empty folder.

    ```python    runs; with >>> prompts, as a doctest
    ```console   each `$ codipas …` prints the lines under it (... skips), and no other error
    <!-- file: NAME -->  before any block writes it to that file instead
    <!-- tests: MARK --> anywhere gives the page's test that mark
    <!-- needs: MODULE --> anywhere skips the page unless that module is installed
"""

import ast
import doctest
import importlib
import json
import re
import shlex
import sys
from pathlib import Path
from types import ModuleType

import pytest

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
README, INDEX, NOTEBOOK = ROOT / "README.md", DOCS / "index.md", DOCS / "tour.ipynb"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\s*)?^```(\w*)\n(.*?)^```", re.M | re.S)
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def pages_with_examples():
    for page in PAGES:
        text = page.read_text("utf-8")
        if re.search("^```(python|console)", text, re.M):
            marks = [getattr(pytest.mark, m) for m in re.findall(r"<!-- tests: (\w+) -->", text)]
            yield pytest.param(page, id=name_of(page), marks=marks)


def check_doctest(test):
    report = []
    doctest.DocTestRunner(optionflags=FLAGS).run(test, out=report.append, clear_globs=False)
    assert not report, "".join(report)


def check_console(block, codipas):
    for example in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.M)[1:]:
        command, _, shown = example.partition("\n")
        program, *arguments = shlex.split(command, comments=True)
        assert program == "codipas"
        status, out, err = codipas(*arguments)
        shown = shown.strip()
        assert status == 0 or shown.startswith("codipas: "), err
        printed = f"(\n{out}{err}\n)"
        matches = doctest.OutputChecker().check_output(f"(...{shown} ...)", printed, FLAGS)
        assert matches, f"{command} printed:{printed}"


@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_a_pages_examples_run_and_print_what_it_shows(page, codipas, monkeypatch):
    for module in re.findall(r"<!-- needs: ([\w.]+) -->", page.read_text("utf-8")):
        pytest.importorskip(module)
    monkeypatch.setitem(sys.modules, "__main__", script := ModuleType("__main__"))
    monkeypatch.syspath_prepend(Path.cwd())
    for name, language, block in BLOCK.findall(page.read_text("utf-8")):
        if name:
            Path(name).write_text(block, "utf-8")
            importlib.invalidate_caches()
        elif language == "console":
            check_console(block, codipas)
        elif language == "python" and block.startswith(">>>"):
            test = doctest.DocTestParser().get_doctest(block, {}, page.name, str(page), 0)
            test.globs = vars(script)
            check_doctest(test)
        elif language == "python":
            exec(compile(block, page.name, "exec"), vars(script))


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)


def anchors(page):
    """The names that GitHub and the site give to a page's headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def links(page):
    """The file and the heading, or "", that each link within the project leads to."""
    for file, heading in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
        yield (page.parent / file).resolve() if file else page, heading


def broken_links(page):
    return [
        f"{file.name}#{heading}"
        for file, heading in links(page)
        if not file.exists() or (heading and heading not in anchors(file))
    ]


@pytest.mark.parametrize("page", [*PAGES, NOTEBOOK], ids=name_of)
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_a_link_to_a_missing_file_or_heading_is_noticed(tmp_path):
    page = tmp_path / "a.md"
    page.write_text(
        "# What's `new`?\n```sh\n# comment\n```\n"
        "[1](#whats-new) [2](a.md#whats-new) [3](#comment) [4](a.md#old) [5](b.md)"
    )
    assert broken_links(page) == ["a.md#comment", "a.md#old", "b.md#"]


def test_the_sites_first_page_lists_every_other():
    listed = {file for file, _ in links(INDEX)} | {README, INDEX}
    assert [name_of(page) for page in [*PAGES, NOTEBOOK] if page not in listed] == []


def test_the_readme_lists_every_page():
    # The API reference has nothing to read until the site is built.
    listed = {file for file, _ in links(README)} | {README, *DOCS.glob("reference/*")}
    assert [name_of(page) for page in [*PAGES, NOTEBOOK] if page not in listed] == []


def test_the_notebook_is_stored_without_outputs():
    cells = json.loads(NOTEBOOK.read_text("utf-8"))["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.slow
def test_the_notebook_runs_and_each_cell_shows_one_table_or_picture(tmp_path, monkeypatch):
    import nbformat
    from jupyter_client import AsyncKernelManager
    from nbclient import NotebookClient

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    kernel = AsyncKernelManager(transport="ipc", ip="kernel")  # A file here, and so no port.
    NotebookClient(notebook, km=kernel).execute(cleanup_kc=True)
    _imports, *cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in cells:
        shown = [output.get("data", {}) for output in cell.outputs]
        tables = sum("<table" in data.get("text/html", "") for data in shown)
        pictures = sum("image/png" in data for data in shown)
        assert (tables, pictures) == ((0, 1) if "plot_" in cell.source else (1, 0)), cell.source
        assert not any("Warning" in output.get("text", "") for output in cell.outputs), cell.outputs


def test_docstring_examples_hold(sources, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, path in sources.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_definition = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
            if is_definition and ">>>" in (text := ast.get_docstring(node) or ""):
                scope = vars(importlib.import_module(name))
                check_doctest(doctest.DocTestParser().get_doctest(text, scope, name, str(path), 0))
