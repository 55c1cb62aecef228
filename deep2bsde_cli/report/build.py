"""Reports, from stored results alone."""

from dataclasses import dataclass
from pathlib import Path

from deep2bsde_cli.experiment.files import write_text
from deep2bsde_cli.experiment.stored import StoredExperiment, read_experiment
from deep2bsde_cli.report import history
from deep2bsde_cli.report.conclusion import closing_lines
from deep2bsde_cli.report.convergence import draw_convergence
from deep2bsde_cli.report.table import Table, to_csv, to_latex, to_markdown


@dataclass(frozen=True)
class Report:
    tables: list[Table]
    lines: list[str]
    status: str
    directory: Path


def report_experiment(directory: Path | str) -> Report:
    return _report_runs(read_experiment(directory), Path(directory))


def _report_runs(experiment: StoredExperiment, output: Path) -> Report:
    plan, rows = experiment.plan, history.sound_rows(experiment)
    title = f"{plan.equation.name} (d = {plan.equation.dim}), method={plan.settings.method.name}"
    title = f"{plan.title}: {title}" if plan.title else title
    frame = history.tabulate(experiment, rows)
    tables = [history.history_table(experiment, frame, title)]
    if published := history.published_table(experiment, frame):
        tables.append(published)
    lines = closing_lines(experiment)
    write_text(output / "table.csv", to_csv(history.COLUMNS, frame[history.COLUMNS].itertuples(index=False)))
    write_text(output / "table.md", to_markdown(tables, lines))
    write_text(output / "table.tex", to_latex(tables, lines))
    draw_convergence(output / "convergence.png", title, experiment, rows)
    return Report(tables, lines, experiment.status, output)
