"""Read each sheet of an Excel workbook as the table of text that it shows, through openpyxl."""

import io
import re
import shutil
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any, BinaryIO

from bridge.logs.arrays import MAX_COLUMNS
from bridge.logs.limits import (
    MAX_LOADED_BYTES,
    MAX_PACKING,
    UNPACKED_FREELY,
    library,
    reading,
    too_large,
)
from bridge.logs.source import LogSource
from bridge.logs.text.header import MAX_HEADER_LINE
from bridge.logs.text.lines import Lines
from bridge.logs.text.table import TextLog, Wanted
from rt_core.errors import InputError

MAX_SHEET_ROWS = 2**20  # Excel's own limit.
MAX_CELL_CHARS = 80
FREE_BYTES = 2**22  # Less than for text, since a sheet is parsed far more slowly.
_BLOCK_ROWS = 2048
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(\w+)/")


def read_workbook(
    name: str, file: BinaryIO, archive: zipfile.ZipFile, wanted: Wanted
) -> list[LogSource]:
    """The visible sheets that hold a table. No formula is run: its stored value is read."""
    openpyxl = library("openpyxl", f"the workbook {name}")
    parts = archive.infolist()  # zipfile unpacks no more than these entries state.
    most = min(MAX_LOADED_BYTES, FREE_BYTES + MAX_PACKING * sum(p.compress_size for p in parts))
    whole = sum(part.file_size for part in parts if "worksheets/" not in part.filename)
    if sum(part.file_size for part in parts) > most or whole > 4 * UNPACKED_FREELY:
        raise too_large(name, f"the workbook is over {MAX_PACKING} times its packed size, or")
    with reading(name, "an xlsx workbook", "save it as .xlsx, and not as binary .xlsb"):
        if _STRICT.search(archive.read("_rels/.rels")):
            file = _transitional(archive)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    logs: list[LogSource] = []
    problems = [InputError(f"{name} has no visible sheet")]
    for sheet in sheets:
        title = f"{name} (sheet {sheet.title})" if len(sheets) > 1 else name
        try:
            log = TextLog(title, _lines(title, sheet, wanted.decimal or "."), wanted)
        except InputError as error:
            problems.append(error)
            continue
        log.label, log.place, log.optional = sheet.title, "row", len(sheets) > 1
        logs.append(log)
    if not logs:
        raise problems[-1]
    return logs


def _transitional(archive: zipfile.ZipFile) -> BinaryIO:
    """A Strict Open XML workbook under the usual namespaces, which alone openpyxl knows."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for name in archive.namelist():
            with archive.open(name) as old, copy.open(name, "w") as new:
                new.write(_STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/", old.read(1 << 20)))
                shutil.copyfileobj(old, new)
    return file


def _lines(name: str, sheet: Any, decimal: str) -> Iterator[Lines]:
    sheet.reset_dimensions()  # Some writers state them wrongly.
    rows, first, width = islice(sheet.iter_rows(values_only=True), MAX_SHEET_ROWS), 1, 0
    while True:
        with reading(name, "an xlsx workbook"):
            block = [row[:MAX_COLUMNS] for row in islice(rows, _BLOCK_ROWS)]
        if not block:
            return
        # Cells keep their column in a sheet, so short rows and notes at the side do no harm.
        width = width or max(2, *map(len, block[:MAX_HEADER_LINE]))
        cells = ([_text(cell, decimal) for cell in row[:width]] for row in block)
        yield Lines.of(["\t".join(row + [""] * (width - len(row))) for row in cells], first)
        first += len(block)


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal)
    if isinstance(cell, datetime):  # Excel's day 0 or 1 is a time of day, past midnight or not.
        return (cell.time() if cell.year < 1905 else cell).isoformat()
    if isinstance(cell, time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else " ".join(str(cell).replace('"', "'").split())[:MAX_CELL_CHARS]
