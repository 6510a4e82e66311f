"""Format a table as plain text."""

from pandas import DataFrame


def table(frame: DataFrame, digits: int = 2) -> str:
    """Align the columns as text: words to the left, numbers to the right, missing values blank."""
    columns = []
    for name, values in frame.items():
        form = f"{{:.{digits}f}}" if values.dtype.kind == "f" else "{}"
        pairs = zip(values, values.isna(), strict=True)
        cells = [str(name), *("" if missing else form.format(value) for value, missing in pairs)]
        pad, width = str.rjust if values.dtype.kind in "fiu" else str.ljust, max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
