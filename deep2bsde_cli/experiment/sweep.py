"""A sweep's list of jobs, in sweep.json. Nothing here imports torch."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from deep2bsde_cli.errors import InputError, StorageError
from deep2bsde_cli.experiment.files import reading_json, write_failure, write_json
from deep2bsde_cli.experiment.layout import SWEEP, lock, refuse_used

__all__ = ["Job", "is_sweep", "lock", "read_sweep", "record_job_failure", "write_sweep"]


@dataclass(frozen=True)
class Job:
    number: int
    subdir: str
    overrides: list[str]  # as the user typed them
    config: dict[str, Any]  # all that the command line needs to run the job


def is_sweep(directory: Path | str) -> bool:
    return (Path(directory) / SWEEP).is_file()


def write_sweep(directory: Path | str, jobs: list[Job]) -> None:
    directory = Path(directory)
    for path in (directory, *(directory / job.subdir for job in jobs)):
        refuse_used(path)
    with lock(directory):
        refuse_used(directory)
        write_json(directory / SWEEP, {"jobs": [asdict(job) for job in jobs]})


def read_sweep(directory: Path | str) -> list[Job]:
    if not is_sweep(directory):
        raise InputError(f"{directory}: it holds no sweep (there is no {SWEEP}). Give the one that a sweep wrote to.")
    with reading_json(Path(directory) / SWEEP) as data:
        return [
            Job(int(job["number"]), str(job["subdir"]), list(map(str, job["overrides"])), dict(job["config"]))
            for job in data["jobs"]
        ]


def record_job_failure(job_directory: Path | str, reason: str) -> None:
    """For a job that failed outside its runs. It is cleared when the job next runs."""
    with suppress(StorageError):  # on a full disk the job stays unfinished, and the other jobs must go on
        write_failure(Path(job_directory), reason)
