"""One job of a sweep, as a launcher runs it: in this process, in another, or on another machine."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from deep2bsde_cli.cli.display import log, say
from deep2bsde_cli.cli.launchers import Sharing, die_with, take_turn
from deep2bsde_cli.cli.plans import make_plan
from deep2bsde_cli.cli.progress import progress_display
from deep2bsde_cli.cli.signals import StopRequest, eviction_deferred
from deep2bsde_cli.errors import D2bsdeError
from deep2bsde_cli.experiment.sweep import Job, read_sweep, record_job_failure

# A file reaches jobs that no signal does.
STOP_FILE = ".stop"


@dataclass(frozen=True)
class JobRunner:
    directory: Path
    parent: int  # the sweep's process
    sharing: Sharing
    python_files: dict[str, str]  # from each stored name to the script that the user named

    def __call__(self, config: DictConfig) -> None:
        """Start the job or, if it has checkpoints, go on from them. It never raises: the other jobs must go on."""
        job = read_sweep(self.directory)[config.get("job", HydraConfig.get().job.num)]
        with self._signals() as signalled:

            def should_stop() -> bool:
                return signalled() or (self.directory / STOP_FILE).exists()

            with take_turn(self.directory, self.sharing.at_once, should_stop):
                if not should_stop():
                    self._run(job, should_stop)

    @property
    def _in_parent(self) -> bool:
        return self.sharing.at_once is not None and os.getpid() == self.parent

    def _signals(self) -> AbstractContextManager[Callable[[], bool]]:
        if self.sharing.at_once is None:
            return eviction_deferred()
        if self._in_parent:  # the sweep's own handlers are in place
            return nullcontext(lambda: False)
        die_with(self.parent)
        return StopRequest()

    def _run(self, job: Job, should_stop: Callable[[], bool]) -> None:
        from deep2bsde_cli.experiment.runner import run_experiment
        from deep2bsde_cli.report.build import report_experiment

        directory, cores = self.directory / job.subdir, self.sharing.cores
        say(f"job {job.number}: {' '.join(job.overrides)}")
        try:
            plan = make_plan(job.config, self.python_files.get(job.config["file"]))
            with progress_display(f"job {job.number}  ", live=self._in_parent) as tell:
                run_experiment(plan, directory, resume=True, cores=cores, on_progress=tell, should_stop=should_stop)
            report_experiment(directory)
        except Exception as error:
            log.exception("The job failed")
            reason = str(error) if isinstance(error, D2bsdeError) else f"{type(error).__name__}: {error}"
            say(f"job {job.number} failed: {reason}")
            record_job_failure(directory, reason)
