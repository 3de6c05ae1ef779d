"""Tells the pictures and field files that mlinverse wrote, and may replace, from all others."""

from pathlib import Path

MARK = "Written by mlinverse"
_WINDOW = 512


def is_marked(path: Path) -> bool:
    """Return whether `path` is a file with `MARK` near its start or its end."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(_WINDOW)
        file.seek(max(path.stat().st_size - _WINDOW, 0))
        return MARK.encode() in start + file.read()
