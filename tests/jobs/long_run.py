"""A run with a checkpoint, to be killed: `long_run.py NAME PATH [ITERATION | "writing"]`.

It says "ready" and stalls: in the model after that iteration, or half-way through a write.
"""

import io
import sys
import time

import numpy as np
import runs
from simulators import Sabotage

import mlinverse as mli

name, path, moment = sys.argv[1:]
done = []


def stall():
    mli.echo("ready")
    time.sleep(3600)


def write_half(file, write=np.savez, **arrays):
    write(whole := io.BytesIO(), **arrays)
    file.write(whole.getvalue()[: whole.tell() // 2])
    file.flush()
    stall()


if moment == "writing":
    np.savez = write_half
slow = Sabotage(lambda x, level: str(len(done)) == moment and stall())
runs.solve(name, slow, checkpoint=path, callback=done.append)
