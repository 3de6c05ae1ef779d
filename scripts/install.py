"""Make .venv from the Python that runs this file, and install mlinverse in it.

If this Python has a suitable DOLFINx, .venv borrows it, with its PETSc and MPI, and leaves it
unchanged. Otherwise .venv gets the DOLFINx wheel, and every package at its pinned version.
"""

import importlib.util
import os
import platform
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
VENV_PYTHON = VENV / "bin" / "python"
BORROWED = "borrowed-dolfinx.pth"
OLDEST_GLIBC = (2, 34)


def run(*command: str | Path) -> None:
    """Run `command`, and stop if it fails: it has then said why."""
    sys.stdout.flush()
    if status := subprocess.run(command, cwd=ROOT).returncode:
        sys.exit(status)


def complaint(python: str | Path, code: str) -> str:
    """Return the message of the error that `code` raises in `python`, or "" if it runs."""
    guarded = f"try: {code}\nexcept Exception as error: raise SystemExit(error)"
    if not shutil.which(python):
        return f"{python} is missing"
    done = subprocess.run([python, "-c", guarded], capture_output=True, text=True)
    return (done.stderr.strip() or f"{python} crashed") if done.returncode else ""


def unmet(python: str | Path, requirement: str) -> str:
    """Return what the function `requirement` of mlinverse's environment checks finds wrong."""
    checks = str(ROOT / "mlinverse" / "fem" / "environment.py")
    return complaint(python, f"import runpy; runpy.run_path({checks!r})[{requirement!r}]()")


def stop_if(problem: str) -> None:
    if problem:
        sys.exit(problem)


def require_wheel_platform() -> None:
    library, version = platform.libc_ver()
    glibc = tuple(map(int, version.split(".")[:2])) if library == "glibc" else ()
    if platform.machine() != "x86_64" or glibc < OLDEST_GLIBC:
        sys.exit(
            "The DOLFINx wheel needs Linux x86-64 with glibc 2.34 or newer. Run `conda install -c "
            "conda-forge fenics-dolfinx=0.11` and then make again, or use the image in docker/."
        )


def borrow_dolfinx() -> None:
    """Let .venv see this Python's packages and start its mpirun."""
    # --system-site-packages would miss them where this Python is itself a virtual environment.
    folders = [site.getusersitepackages()] if site.ENABLE_USER_SITE else []
    lines = [str(ROOT)]  # ahead of any mlinverse among the borrowed packages
    lines += [f"import site; site.addsitedir({f!r})" for f in folders + site.getsitepackages()]
    # mpi4py's wheel looks for an MPI wheel only in the environment that is running.
    for library in sorted(Path(sys.prefix, "lib").glob("libmpi.so.*"))[:1]:
        lines.append(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})")
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": VENV}))
    (packages / BORROWED).write_text("\n".join(lines) + "\n")

    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
    if mpirun is None:
        print("No mpirun is on PATH, so only serial runs will work.")
        return
    launcher = VENV / "bin" / "mpirun"
    launcher.write_text(f'#!/bin/sh\nexec {shlex.quote(mpirun)} "$@"\n')
    launcher.chmod(0o755)


def explain_refusal(problem: str) -> None:
    """Say why this Python's DOLFINx is not used, and stop if it would hide the wheel."""
    spec = importlib.util.find_spec("dolfinx")
    if spec is None or spec.origin is None:
        return
    searched = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    if Path(spec.origin).resolve().parents[1] in [Path(f).resolve() for f in searched if f]:
        sys.exit(f"{problem}\nPYTHONPATH leads to this DOLFINx: unset it to get the wheel instead.")
    print(f"{problem}\nInstalling the DOLFINx wheel instead, apart from that one.")


def create_venv() -> None:
    stop_if(unmet(sys.executable, "require_compiler"))
    problem = unmet(sys.executable, "require_dolfinx")
    if problem:
        explain_refusal(problem)
        require_wheel_platform()
    print(f"Making .venv from {sys.executable}.")
    try:
        run(sys.executable, "-m", "venv", VENV)
        if not problem:
            borrow_dolfinx()
    except BaseException:
        shutil.rmtree(VENV, ignore_errors=True)  # the next run would take it for a whole one
        raise


def install_packages() -> None:
    pip = [VENV_PYTHON, "-m", "pip", "install"]
    if any(VENV.glob(f"lib/*/site-packages/{BORROWED}")):
        print("Using the DOLFINx, PETSc and MPI that are already installed.")
        # Other pins could replace a package that this DOLFINx was built against.
        pins = (ROOT / "constraints.txt").read_text().splitlines()
        checkers = [pin for pin in pins if pin.startswith(("mypy==", "ruff=="))]
        run(*pip, "--editable", ".[test]", *checkers)
    else:
        run(*pip, "--editable", ".[fenics,test]", "--constraint", "constraints.txt")


def main() -> None:
    if not VENV.exists():
        create_venv()
    elif complaint(VENV_PYTHON, "import pip, sys; assert sys.version_info >= (3, 12), 'too old'"):
        sys.exit(".venv has no Python 3.12 or newer with pip. Run `make clean`, then make again.")
    install_packages()
    # pip leaves an editable package uncompiled, and all ranks would compile it side by side.
    run(VENV_PYTHON, "-m", "compileall", "-q", "mlinverse")
    stop_if(unmet(VENV_PYTHON, "require_dolfinx"))
    print("Installed. For your own scripts, run `source .venv/bin/activate`.")


if __name__ == "__main__":
    main()
