"""`d2bsde -m ...`: plan every job, hand them to Hydra's launcher, and compare what is on disk at the end."""

import os
from datetime import datetime
from pathlib import Path

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from omegaconf import DictConfig, open_dict

from deep2bsde_cli.cli.arguments import Arguments, parse_arguments, parse_override, quote
from deep2bsde_cli.cli.compose import compose, output_directory, resolving, run_hydra
from deep2bsde_cli.cli.display import say, show_report, show_way_on
from deep2bsde_cli.cli.equations import is_python
from deep2bsde_cli.cli.job import STOP_FILE, JobRunner
from deep2bsde_cli.cli.launchers import Sharing, share_machine
from deep2bsde_cli.cli.plans import describe_job, make_plan
from deep2bsde_cli.cli.signals import StopRequest
from deep2bsde_cli.errors import D2bsdeError, InputError
from deep2bsde_cli.experiment.sweep import Job, lock, read_sweep, write_sweep


def start_sweep(arguments: Arguments) -> str:
    config = compose(arguments.overrides, multirun=True)
    directory, jobs = output_directory(config, "sweep"), _plan_jobs(config, arguments)
    sharing = share_machine(config.hydra.launcher, len(jobs))
    _refuse_if_all_are_bad(jobs)
    write_sweep(directory, jobs)
    scripts = {path: str(Path(path).expanduser().absolute()) for path in arguments.files.paths.values()}
    words = [*arguments.overrides, f"hydra.sweep.dir={quote(str(directory))}"]
    return _launch(directory, sharing, words, {name: path for name, path in scripts.items() if is_python(name)})


def resume_sweep(directory: Path, python_file: str | None, launcher_words: list[str]) -> str:
    """Run the jobs that have not finished. Hydra's own files go to a folder of their own."""
    arguments = parse_arguments(launcher_words)
    if other := [
        word for word in launcher_words if not word.lstrip("+").startswith(("hydra/launcher", "hydra.launcher"))
    ]:
        raise InputError(f"{other[0]}: a resumed sweep keeps its settings. Only the launcher can be chosen again.")
    missing = [job for job in read_sweep(directory) if not _is_finished(directory / job.subdir)]
    names = {job.config["file"] for job in missing if is_python(job.config["file"] or "")}
    if names and python_file is None:
        raise InputError(f"{directory}: a stored result never runs code by itself. Add --equation {min(names)}.")
    scripts = {}
    if python_file is not None:
        matching = [name for name in names if len(names) == 1 or Path(name).name == Path(python_file).name]
        scripts = dict.fromkeys(matching, str(Path(python_file).expanduser().absolute()))
    sharing = share_machine(compose(arguments.overrides).hydra.launcher, max(1, len(missing)))
    scratch = directory / ".resumed" / datetime.now().strftime("%Y-%m-%d-%H-%M-%S-%f")
    words = [f"+job={','.join(str(job.number) for job in missing)}", f"hydra.sweep.dir={quote(str(scratch))}"]
    return _launch(directory, sharing, [*arguments.overrides, *words] if missing else [], scripts)


def _is_finished(directory: Path) -> bool:
    from deep2bsde_cli.experiment.stored import read_experiment

    try:
        return read_experiment(directory).status == "finished" and (directory / "table.csv").exists()
    except D2bsdeError:
        return False


def _plan_jobs(config: DictConfig, arguments: Arguments) -> list[Job]:
    """Every job with its whole config, so that `resume` can run those that never started."""
    sweeper = config.hydra.sweeper
    if not sweeper["_target_"].endswith(".BasicSweeper"):
        raise InputError("hydra/sweeper: only the basic sweeper says beforehand what its jobs are. Use it.")
    from_config = [f"{key}={value}" for key, value in (sweeper.params or {}).items()]
    overrides = [parse_override(word) for word in (*from_config, *config.hydra.overrides.task)]
    if bad := [o.input_line for o in overrides if o.is_sweep_override() and not o.is_discrete_sweep()]:
        raise InputError(f"{bad[0]}: a sweep needs a list of values. Write them out, or use range().")
    jobs = []
    for number, words in enumerate(BasicSweeper.split_arguments(overrides, None)[0]):
        job_config = compose([*config.hydra.overrides.hydra, *words])
        with open_dict(job_config):
            job_config.hydra.job.num = job_config.hydra.job.id = number
        with resolving(job_config):
            subdir = str(job_config.hydra.sweep.subdir)
        typed = [arguments.files.as_typed(word) for word in words]
        jobs.append(Job(number, subdir, typed, describe_job(job_config, arguments.files)))
    if len({job.subdir for job in jobs}) < len(jobs):
        raise InputError("hydra.sweep.subdir: two jobs would share a folder. Put ${hydra.job.num} in it.")
    return jobs


def _refuse_if_all_are_bad(jobs: list[Job]) -> None:
    """One bad job is a row of the table. If none can run, the command itself is bad input."""
    from deep2bsde_cli.method.registry import check_problem

    errors = []
    for job in jobs:
        try:
            plan = make_plan(job.config, job.config["file"])
            check_problem(plan.equation.pde, plan.settings)
        except InputError as error:
            errors.append(error)
        else:
            return
    raise errors[0] if errors else InputError("the sweep has no jobs. Give each key at least one value.")


def _launch(directory: Path, sharing: Sharing, words: list[str], python_files: dict[str, str]) -> str:
    stop_file = directory.absolute() / STOP_FILE
    runner = JobRunner(directory.absolute(), os.getpid(), sharing, python_files)
    with lock(directory), StopRequest(stop_file.touch) as stop:
        stop_file.unlink(missing_ok=True)
        try:
            if words:
                run_hydra(lambda config: runner(config), ["--multirun", *words, *sharing.overrides])
        except KeyboardInterrupt:
            pass
        except Exception as error:  # a job's process was killed, or the cluster refused it
            if not stop():
                first_line = str(error).strip().partition("\n")[0]
                say(f"The launcher failed with {type(error).__name__}: {first_line}")

        from deep2bsde_cli.report.build import report_sweep

        report = report_sweep(directory)
    show_report(report)
    if report.status != "interrupted":
        return report.status
    show_way_on(directory, next(iter(python_files), None))
    return "interrupted" if stop() else "failed"
