import io
import zipfile

import openpyxl
import pytest

from codipas.envs import load_game


@pytest.fixture
def read(tmp_path):
    """Load text or bytes as a file with this name."""

    def read(content, name="game.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_game(path, **options)

    return read


@pytest.fixture
def notices(caplog):
    """Call a reader, and return its result and the messages that it logged."""

    def notices(load, *arguments, **options):
        caplog.clear()
        return load(*arguments, **options), caplog.messages

    return notices


@pytest.fixture
def workbook():
    """The bytes of a workbook with these sheets. `edit` may rewrite the XML of each part."""

    def workbook(rows=None, *, edit=lambda xml: xml, hidden=(), **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, grid in (sheets or {"Payoffs": rows}).items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for row in grid:
                sheet.append(row)
        book.save(saved := io.BytesIO())
        edited = io.BytesIO()
        with zipfile.ZipFile(saved) as source, zipfile.ZipFile(edited, "w") as target:
            for name in source.namelist():
                # A fixed date, and no times of saving, make the bytes the same in every run.
                if not name.startswith("docProps"):
                    xml = edit(source.read(name).decode())
                    target.writestr(zipfile.ZipInfo(name), xml, zipfile.ZIP_DEFLATED)
        return edited.getvalue()

    return workbook
