"""Results that an earlier release wrote. tests/fixtures/make_samples.py adds samples."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from experiment.tiny import summary

from deep2bsde_cli import load, resume
from deep2bsde_cli.experiment.stored import read_experiment
from deep2bsde_cli.report.build import report_experiment

SAMPLES = Path(__file__).parents[1] / "fixtures/format1"
METHODS = ["paper", "newton"]


@pytest.mark.parametrize("method", METHODS)
def test_a_finished_sample_opens_reports_and_predicts(tmp_path, method):
    directory = shutil.copytree(SAMPLES / f"{method}_finished", tmp_path / "sample")
    result, expected = load(directory), json.loads((directory / "prediction.json").read_text())
    assert (result.estimate, result.verdict) == (summary(directory)["estimate"], summary(directory)["verdict"])
    assert report_experiment(directory).status == "finished"
    prediction = result.predict(expected["x"])
    assert prediction.u[0] == pytest.approx(expected["u"], rel=1e-6)
    assert prediction.grad[0] == pytest.approx(expected["grad"], rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_an_interrupted_sample_goes_on_from_its_checkpoint(tmp_path, method):
    directory = shutil.copytree(SAMPLES / f"{method}_interrupted", tmp_path / "sample")
    before = read_experiment(directory).runs[1].metrics()
    resume(directory)
    after = read_experiment(directory).runs[1].metrics()
    assert after[: len(before)] == before  # with their seconds, so they were not computed again
    undisturbed = read_experiment(SAMPLES / f"{method}_finished").runs[1].metrics()
    assert np.array(after)[:, :4] == pytest.approx(np.array(undisturbed)[:, :4], rel=1e-6)
