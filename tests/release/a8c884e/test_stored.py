"""What the release stored opens whole. The recorded calls sample its saved models."""

import shutil

import diffusers
import numpy as np
import pytest

import qdiffuse as qd
from tests.release.a8c884e import cases
from tests.release.a8c884e.cases import FIXTURES, recorded
from tests.release.cases import DOUBLE, SINGLE, assert_matches, fields
from tests.release.test_unfinished import assert_resumes


@pytest.mark.parametrize("name", ["table", "latent", "flow", "field"])
def test_a_checkpoint_of_format_2_is_the_same_model_when_saved_again(name, tmp_path):
    assert recorded(f"models/{name}/config")["format_version"] == 2
    cases.model(name).save(tmp_path / "again")
    samples = [qd.sample(model, 2, 3).samples for model in (cases.model(name), qd.load(tmp_path / "again"))]
    np.testing.assert_array_equal(*samples)


@pytest.mark.parametrize("name", cases.STREAMS)
def test_a_stream_resumes(name, tmp_path):
    folder = shutil.copytree(FIXTURES / "streams" / name, tmp_path / "run")
    assert_resumes(folder, *cases.STREAMS[name], recorded("streams")[name])


@pytest.mark.parametrize("name", cases.JOBS)
def test_a_saved_job_reads_its_counts(name, tmp_path):
    folder = shutil.copytree(FIXTURES / "jobs" / name, tmp_path / "job")
    job, counts, expected = qd.load_job(folder), recorded(f"jobs/{name}"), recorded("jobs")[name]
    assert_matches(cases.describe_job(job) | {"names": job.names}, expected["job"], DOUBLE)
    assert job.qasm == [next(folder.glob(f"programs/{one}.*")).read_text("utf-8") for one in job.names]
    for given in (counts, list(counts.values())):
        assert_matches(fields(job.read(given), cases.SAMPLE), expected["result"], DOUBLE)


@pytest.mark.parametrize("name", cases.JOBS)
def test_the_command_line_collects_a_saved_job(name, cli):
    shutil.copytree(FIXTURES / "jobs" / name, "job")
    assert cli("collect", "job", FIXTURES / "jobs" / f"{name}.json", "--out", "x.npy")[0] == 0
    assert_matches(np.load("x.npy").tolist(), recorded("jobs")[name]["result"]["samples"], DOUBLE)


def test_a_saved_pipeline_opens_with_our_scheduler():
    assert recorded("pipeline/model_index")["scheduler"] == ["qdiffuse", "CircuitScheduler"]
    pipeline = diffusers.DiffusionPipeline.from_pretrained(FIXTURES / "pipeline", low_cpu_mem_usage=False)
    assert type(pipeline.scheduler) is qd.CircuitScheduler
    assert (pipeline.scheduler.config.unit, pipeline.scheduler.config.seed) == (3.0, 7)
    assert_matches(cases.run_pipeline(pipeline), recorded("pipeline"), SINGLE)
