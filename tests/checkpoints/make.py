"""Stores a checkpoint from the middle of each run in tests/runs.py, in the present format.

    PYTHONPATH=tests python tests/checkpoints/make.py

Run this after raising `mlinverse.io.checkpoint.VERSION`. The folders of released versions stay.
"""

import shutil
from pathlib import Path

import runs

from mlinverse.io.checkpoint import VERSION


def main():
    folder = Path(__file__).parent / f"format-{VERSION}"
    shutil.rmtree(folder, ignore_errors=True)
    for name in runs.RUNS:
        iterations = len(runs.solve(name).history)
        runs.solve(name, checkpoint=folder / f"{name}.npz", max_iterations=max(iterations - 2, 1))


if __name__ == "__main__":
    main()
