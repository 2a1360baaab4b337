"""Names as the headings of a CSV file."""

import csv
import io
from collections.abc import Iterable


def csv_header(names: Iterable[str]) -> str:
    """One line, without its end. A spreadsheet takes none of its cells for a formula."""
    cells = ("'" * name.lstrip().startswith(("=", "+", "-", "@")) + name for name in names)
    line = io.StringIO()
    # Where the separator is a semicolon, only quotes keep a name with one in its cell.
    csv.writer(line, quoting=csv.QUOTE_ALL, lineterminator="").writerow(cells)
    return line.getvalue()
