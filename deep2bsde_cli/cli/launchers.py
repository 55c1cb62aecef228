"""What a sweep's jobs need in order to share a machine under Hydra's launchers."""

import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import filelock
import psutil
from omegaconf import DictConfig

from deep2bsde_cli.errors import InputError
from deep2bsde_cli.experiment.machine import available_cores

_SUBMITIT_DEFAULT_MINUTES = 60
_A_YEAR_IN_MINUTES = 365 * 24 * 60


@dataclass(frozen=True)
class Sharing:
    at_once: int | None  # how many jobs run at a time on this machine; None on a cluster
    cores: int | None  # for each of them
    overrides: list[str]


def share_machine(launcher: DictConfig, jobs: int) -> Sharing:
    kind, cores = str(launcher["_target_"]).rpartition(".")[2], available_cores()
    at_once, overrides = min(jobs, cores), []
    if kind == "BasicLauncher":
        at_once = 1
    elif kind == "JoblibLauncher":
        at_once = min(jobs, launcher.n_jobs if launcher.n_jobs > 0 else max(1, cores + 1 + launcher.n_jobs))
        overrides = [f"hydra.launcher.n_jobs={at_once}"]
    elif kind == "LocalLauncher":
        if launcher.timeout_min == _SUBMITIT_DEFAULT_MINUTES:
            overrides = [f"hydra.launcher.timeout_min={_A_YEAR_IN_MINUTES}"]
    else:
        if kind == "SlurmLauncher" and not shutil.which("sbatch"):
            raise InputError("hydra/launcher: this machine has no sbatch. Run on a Slurm cluster, or use joblib.")
        return Sharing(None, None, [])
    return Sharing(at_once, max(1, cores // at_once), overrides)


@contextmanager
def take_turn(directory: Path, at_once: int | None, should_stop: Callable[[], bool]) -> Iterator[None]:
    """Wait for one of `at_once` places, since submitit's local launcher starts all jobs together."""
    while at_once and not should_stop():
        for place in range(at_once):
            lock = filelock.FileLock(directory / f".turn-{place}.lock")
            with suppress(filelock.Timeout):
                lock.acquire(blocking=False)
            if lock.is_locked:
                try:
                    yield
                finally:
                    lock.release()
                return
        time.sleep(0.2)
    yield


@cache
def die_with(pid: int) -> None:
    """End this process when that one ends. A launcher's workers would otherwise outlive a killed sweep."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(pid)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
