"""The models of docs/forms.md, taken from the page itself, and inverse problems for them."""

import re
from pathlib import Path

import numpy as np

import mlinverse as mli

PAGE = Path(__file__).resolve().parents[1] / "docs" / "forms.md"
_SECTION = re.compile(r"^#+ ([^\n]+)\n(?:(?!^#).)*?^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
(_, _SHARED), *_RECIPES = _SECTION.findall(PAGE.read_text(encoding="utf-8"))
KINDS = dict(_RECIPES)


def run(kind, levels):
    """Return the names that the recipe under the heading `kind` defines."""
    names = {}
    exec(_SHARED, names)
    names["levels"] = levels
    exec(KINDS[kind], names)
    return names


def synthetic(kind, levels, noise, seed=0):
    """Return a problem whose data come from one level more than it has, and their true `x`.

    `noise` is a share of how far the data lie from those of the prior mean.
    """
    model, finer = (run(kind, count)["model"] for count in (levels, levels + 1))
    rng = np.random.default_rng(seed)
    truth = model.prior.mean + model.prior.std * rng.choice([-1, 1], model.prior.mean.size)
    clean = finer.forward(truth)
    std = noise * np.sqrt(np.mean((clean - model.forward(model.prior.mean)) ** 2))
    return mli.InverseProblem(model, rng.normal(clean, std), std), truth
