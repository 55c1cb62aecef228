"""Torn files and full disks."""

import errno
import json
import resource
import signal
from contextlib import contextmanager

import pytest
from experiment.tiny import contents, outcome, plan, ran, stop_at, summary

from deep2bsde_cli.errors import InputError, StorageError
from deep2bsde_cli.experiment import files, layout
from deep2bsde_cli.experiment.runner import resume_experiment, run_experiment
from deep2bsde_cli.experiment.stored import read_experiment


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return outcome(ran(tmp_path_factory.mktemp("undisturbed")).directory)


def tear(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize("name", [layout.METRICS, layout.CHECKPOINT])
def test_an_interrupted_run_recovers_from_a_torn_file(tmp_path, undisturbed, name):
    run_experiment(plan(), tmp_path, **stop_at(1, 6))
    finished = contents(tmp_path / "run-000")
    tear(tmp_path / "run-001" / name)
    (tmp_path / "run-001/.tmp-left-by-a-kill").write_text("")
    resume_experiment(tmp_path)
    assert outcome(tmp_path) == undisturbed
    assert contents(tmp_path / "run-000") == finished
    assert not list(tmp_path.glob("*/.tmp*"))
    assert ("damaged" in "".join(read_experiment(tmp_path).runs[1].notes)) == (name == layout.CHECKPOINT)


def test_rows_after_the_last_checkpoint_are_made_again(tmp_path, undisturbed):
    run_experiment(plan(), tmp_path, **stop_at(0, 6))
    with (tmp_path / "run-000" / layout.METRICS).open("a") as file:
        file.write("7,1.0,2.0,0.01,9.0\n8,1.0,2.0,0.01,9")
    assert read_experiment(tmp_path).runs[0].rows == 8
    resume_experiment(tmp_path)
    assert outcome(tmp_path) == undisturbed


@pytest.mark.parametrize("name", [layout.METRICS, layout.RESULT, layout.MODEL])
def test_a_damaged_finished_run_is_named_left_out_and_computed_again(tmp_path, undisturbed, name):
    ran(tmp_path)
    tear(tmp_path / "run-000" / name)
    stored = read_experiment(tmp_path)
    assert (stored.status, stored.estimate) == ("failed", stored.runs[1].answer.estimate)
    assert f"{name} is damaged" in stored.runs[0].reason
    resume_experiment(tmp_path)
    assert outcome(tmp_path) == undisturbed


def test_what_is_no_readable_result_says_why(tmp_path):
    with pytest.raises(InputError, match="no such directory"):
        read_experiment(tmp_path / "nowhere")
    ran(tmp_path / "mine", runs=1)
    for near in (tmp_path, tmp_path / "mine/run-000"):
        with pytest.raises(InputError, match=r"holds no experiment.*Did you mean .*mine\?"):
            read_experiment(near)
    path = tmp_path / "mine" / layout.PLAN
    path.write_text(json.dumps({**json.loads(path.read_text()), "format": 2}))
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        read_experiment(path.parent)
    for text in (path.read_text()[:40], "", "[]", '{"format": 1}'):
        path.write_text(text)
        with pytest.raises(StorageError, match="is damaged"):
            read_experiment(path.parent)


@contextmanager
def files_limited_to(size):
    """The system itself refuses longer files, as a full disk would."""
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_checkpoint_that_does_not_fit_spares_the_one_before(tmp_path, undisturbed):
    run_experiment(plan(), tmp_path, **stop_at(1, 4))
    checkpoint = tmp_path / "run-001" / layout.CHECKPOINT
    before = checkpoint.read_bytes()
    with files_limited_to(len(before) // 2):
        resume_experiment(tmp_path, **stop_at(1, 8))
    runs = summary(tmp_path)["runs"]
    assert [each["status"] for each in runs] == ["finished", "failed"]
    assert f"{layout.CHECKPOINT} cannot be written" in runs[1]["reason"]
    assert checkpoint.read_bytes() == before
    assert not list(tmp_path.glob("*/.tmp*"))
    resume_experiment(tmp_path)
    assert outcome(tmp_path) == undisturbed


def test_a_disk_too_full_to_record_the_failure_raises(tmp_path, undisturbed, monkeypatch):
    def no_space(path):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill(progress):
        if progress.run == 1:
            monkeypatch.setattr(files, "_flush", no_space)

    with pytest.raises(StorageError, match=r"No space left on device.*resume"):
        run_experiment(plan(), tmp_path, on_progress=fill)
    assert (summary(tmp_path)["status"], summary(tmp_path)["finished_runs"]) == ("interrupted", 1)
    monkeypatch.undo()
    resume_experiment(tmp_path)
    assert outcome(tmp_path) == undisturbed
