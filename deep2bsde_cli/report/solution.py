"""solution.png: u and its first two derivatives along a line through x0."""

from pathlib import Path

import numpy as np

from deep2bsde_cli.experiment.section import Section
from deep2bsde_cli.experiment.stored import StoredExperiment
from deep2bsde_cli.report.figure import colour, drawing, legend_below

_LABELS = {"u": "$u$", "grad": r"$\partial u / \partial x[0]$", "hess": r"$\partial^2 u / \partial x[0]^2$"}


def draw_solution(path: Path, title: str, experiment: StoredExperiment, sections: list[Section]) -> None:
    equation = experiment.plan.equation
    time = equation.horizon if equation.problem == "initial" else 0
    x = np.linspace(max(each.x[0] for each in sections), min(each.x[-1] for each in sections), len(sections[0].x))
    with drawing(path, f"{title}: the solution at t = {time:g}, where training went", 3) as (figure, panels):
        for axes, (name, label) in zip(panels, _LABELS.items()):
            curves = np.array([np.interp(x, each.x, getattr(each, name)) for each in sections])
            axes.plot(x, curves.mean(0), color=colour(0), label="the network alone, mean of the runs")
            band = curves.min(0), curves.max(0)
            axes.fill_between(x, *band, color=colour(0), alpha=0.2, lw=0, label="lowest to highest run")
            axes.axvline(sections[0].centre, color="grey", linestyle=":", label="the point x0")
            axes.set(xlabel="$x[0]$" + (", with the other coordinates fixed" if equation.dim > 1 else ""), ylabel=label)
            axes.ticklabel_format(useOffset=False)
        answer = sections[0].centre, experiment.estimate or 0.0, experiment.uncertainty
        panels[0].errorbar(*answer, fmt="o", color=colour(1), capsize=3, label="corrected answer")
        legend_below(figure, 4)
