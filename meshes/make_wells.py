"""Write wells.csv: synthetic water levels in the aquifer of aquifer.msh.

The truth is no draw from the tutorial's prior, and its mesh is finer than the tutorial's finest.
"""

from pathlib import Path

import numpy as np
import ufl
from make_aquifer import ORIGIN, is_inside
from scipy.stats import qmc

import mlinverse as mli

FOLDER = Path(__file__).parent
RIVERBED = 1.5  # its conductance, in metres a day


def log10_transmissivity(domain):
    """A buried channel that winds from west to east, and a lens of clay in the south."""
    x, y = (domain.x - ufl.as_vector(ORIGIN)) / 1000
    channel = ufl.exp(-(((y - 0.6 - 0.2 * ufl.cos(2.5 * x)) / 0.25) ** 2))
    clay = ufl.exp(-((x - 0.55) ** 2 + (y - 0.25) ** 2) / 0.3**2)
    return 2.3 + 0.55 * channel - 0.45 * clay


def flow(h, v, riverbed, domain):
    flux = 10 ** log10_transmissivity(domain) * ufl.grad(h)
    recharge = 8e-4 * v * domain.dx("gravel") + 5e-4 * v * domain.dx("sand")
    outflow = riverbed * (h - 100) * v * domain.ds("river")
    return ufl.inner(flux, ufl.grad(v)) * domain.dx + outflow - recharge


def main():
    scattered = qmc.Halton(2, scramble=False).random(41)[1:] * [1840, 1060] + 70
    margin = np.array([0, 40])
    places = ORIGIN + scattered[is_inside(scattered + margin) & is_inside(scattered - margin)]
    places = places.round()
    model = mli.PDEModel(
        mli.MeshHierarchy.read(FOLDER / "aquifer.msh", levels=6),
        flow,
        unknown=mli.Scalar(RIVERBED, 1.0),
        observe=mli.Points(places),
    )
    errors = np.where(np.arange(len(places)) % 4, 0.02, 0.05)
    heads = np.random.RandomState(0).normal(model.forward([RIVERBED]), errors)
    rows = [
        f"W{number},{x:.0f},{y:.0f},{head:.3f},{error}"
        for number, ((x, y), head, error) in enumerate(zip(places, heads, errors, strict=True), 1)
    ]
    title = "# Synthetic data, written by make_wells.py. These wells do not exist."
    header = "Well,Easting (m),Northing (m),Head (m),Error (m)"
    (FOLDER / "wells.csv").write_text("\n".join([title, header, *rows, ""]))


if __name__ == "__main__":
    main()
