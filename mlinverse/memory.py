"""Refuses a request that cannot fit, before anything is allocated."""

import os
from pathlib import Path

import psutil

LIMIT_VARIABLE = "MLINVERSE_MEMORY_LIMIT"
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class TooLarge(MemoryError, ValueError):
    """A request that needs more memory than a rank has."""


def memory_limit() -> float:
    """Return the bytes that one rank may use."""
    if setting := os.environ.get(LIMIT_VARIABLE):
        try:
            return 1e9 * float(setting)
        except ValueError:
            raise ValueError(
                f"{LIMIT_VARIABLE} must be a number of gigabytes, such as 64, not {setting!r}."
            ) from None
    installed = psutil.virtual_memory().total
    try:
        return min(installed, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return installed


def require_memory(size: float, request: str, cure: str) -> None:
    """Raise `TooLarge` if `request`, estimated at `size` bytes, is over the limit."""
    if size > (limit := memory_limit()):
        raise TooLarge(
            f"{request} would need about {size / 1e9:,.1f} GB of memory on each rank, but the "
            f"limit is {limit / 1e9:,.1f} GB. {cure}, or raise the limit by setting "
            f"{LIMIT_VARIABLE} to a number of GB."
        )
