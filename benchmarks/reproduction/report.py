"""The picture and the table of one experiment."""

import numpy as np
from matplotlib.figure import Figure

from reproduction.study import SCHEDULES

STYLES = ({"marker": "o", "color": "tab:blue"}, {"marker": "s", "color": "tab:orange"})
# How far a fitted exponent may be from 1 / alpha.
ALLOWED = 0.15
HEADER = """\
| experiment | runs | alpha | 1/alpha | multilevel, by tol | multilevel, by error \
| single level, by error | error / tol | saving as tol falls | as predicted |
|---|---|---|---|---|---|---|---|---|---|"""


def table_row(name, runs, curves):
    study = curves.study
    by_tol = curves.exponent(0, study.tolerances)
    by_error, single = (curves.exponent(row, curves.judged[row]) for row in range(2))
    worst = np.max((curves.judged / study.tolerances)[:, : study.fitted])
    is_close = all(abs(fit * study.alpha - 1) <= ALLOWED for fit in (by_tol, by_error))
    holds = is_close and worst <= 1 and np.all(np.diff(curves.savings) > 0)
    cells = [
        name,
        runs,
        study.alpha,
        *(f"{exponent:.2f}" for exponent in (1 / study.alpha, by_tol, by_error, single, worst)),
        ", ".join(f"{saving:.2f}" for saving in curves.savings),
        "yes" if holds else "no",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def draw(experiment, all_curves, path):
    figure = Figure(figsize=(1.6 + 3.4 * len(all_curves), 3.8), layout="constrained")
    panels = figure.subplots(1, len(all_curves), squeeze=False)[0]
    for axes, curves in zip(panels, all_curves, strict=True):
        _draw_curves(axes, curves, experiment.is_mean_field)
        axes.set_xlabel(experiment.error_label)
    panels[0].set_ylabel(experiment.cost_label)
    figure.suptitle(experiment.title)
    figure.savefig(path, dpi=90)


def _draw_curves(axes, curves, is_mean_field):
    for row, (kind, style) in enumerate(zip(SCHEDULES, STYLES, strict=True)):
        axes.loglog(curves.errors[row], curves.costs[row], label=kind.__name__, **style)
        if is_mean_field:
            label = f"{kind.__name__}, mean of the runs"
            axes.loglog(
                curves.judged[row], curves.costs[row], "--", mfc="none", label=label, **style
            )
    alpha = curves.study.alpha
    errors, costs = (values[0, : curves.study.fitted] for values in (curves.judged, curves.costs))
    guide = costs[-1] / 2 * (errors / errors[-1]) ** (-1 / alpha)
    axes.loglog(errors, guide, "k:", label=f"slope $-1/\\alpha = {-1 / alpha:g}$")
    axes.set_title(f"$\\alpha = {alpha:g}$", fontsize="medium")
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
