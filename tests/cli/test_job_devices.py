"""Choosing and naming a job's device. The hardware is mocked or simulated."""

from unittest import mock

import numpy as np
import pytest
import torch
from lightning import Trainer
from simulated_device import DEVICE, simulated_device
from support import TABLE, command, results, train

from bclightning.cli import gpus, processes
from bclightning.jobs import devices
from bclightning.jobs.fit import trainer as job_trainer
from bclightning.jobs.store.folder import JobFolder
from bclightning.settings.commands import TrainSettings
from bclightning.settings.job import TrainerSettings

SOLVED = [*TABLE[:3], "methods=[weighted]"]


@pytest.fixture
def four_gpus(monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(gpus, "_seats", {})


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.slow
def test_a_whole_job_on_a_device_gives_the_hosts_result(patients, monkeypatch, float64):
    arguments = [*TABLE, "trainer.max_epochs=2", "methods=[bc]", "batch_size=null", "export_synthetic=5"]
    expected = train("host", *arguments)
    with simulated_device(float64) as strategy:

        def on_device(accelerator, **others):
            return Trainer(**others, strategy=type(strategy)(DEVICE, accelerator=strategy.accelerator))

        monkeypatch.setattr(job_trainer, "Trainer", on_device)
        found = train("device", *arguments)
    np.testing.assert_allclose(found["test_balanced_bce"], expected["test_balanced_bce"], atol=0.02)


@pytest.mark.slow
def test_a_job_names_its_device_and_a_gpu_that_torch_cannot_use(patients, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", None)
    monkeypatch.setattr(gpus.platform, "system", lambda: "Linux")
    monkeypatch.setattr(gpus, "_first_line", lambda *command: "RTX 4090")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    gpus.unusable_gpu.cache_clear()
    train("run", *TABLE, "methods=[weighted]", "trainer.max_epochs=1", "trainer.precision=bf16-mixed")
    gpus.unusable_gpu.cache_clear()
    printed = capsys.readouterr().out
    assert "Device: cpu, precision bf16-mixed" in printed
    assert "GPU (RTX 4090)" in printed
    assert "built without CUDA" in printed


@pytest.mark.parametrize(
    ("trainer", "size", "device"),
    [({}, 1, "mps"), ({"accelerator": "gpu"}, 1, "mps"), ({"accelerator": "cpu"}, 1, "cpu"),
     ({"precision": "64-true"}, 1, "cpu"), ({}, 2, "cpu")],
)  # fmt: skip
def test_apples_gpu_is_taken_where_it_can_do_the_work(monkeypatch, trainer, size, device):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(devices, "world_size", lambda: size)
    assert devices.device_of(TrainerSettings(**trainer)).type == device


def test_parallel_jobs_spread_over_the_gpus_and_a_finished_one_frees_its_own(four_gpus, monkeypatch, tmp_path):
    jobs, placed = [], []
    monkeypatch.setattr(processes, "train", lambda job, settings: placed.append(devices.device_of(settings.trainer)))

    def next_job():
        jobs.append({})
        monkeypatch.setattr(gpus, "_seats", jobs[-1])  # as in a new process
        settings = TrainSettings(trainer=TrainerSettings(max_epochs=1))
        processes.run_on_all_devices(JobFolder(tmp_path, {}, "smote"), settings)
        return placed[-1].index

    assert [next_job() for _ in range(6)] == [0, 1, 2, 3, 0, 1]
    jobs[3][3].release()
    assert next_job() == 3
    assert gpus.take_gpus(1, 4) == (3,)


@pytest.mark.parametrize(("nccl", "backend"), [(True, "nccl"), (False, "gloo")])
def test_gpus_meet_by_gloo_where_there_is_no_nccl(four_gpus, monkeypatch, tmp_path, nccl, backend):
    group = mock.Mock(is_nccl_available=lambda: nccl)
    monkeypatch.setattr(processes, "distributed", group)
    monkeypatch.setattr(processes, "train", mock.Mock())
    monkeypatch.setattr(torch.cuda, "set_device", mock.Mock())
    with mock.patch.dict("os.environ", RANK="1", LOCAL_RANK="1", WORLD_SIZE="2", LOCAL_WORLD_SIZE="2"):
        processes._run_rank(JobFolder(tmp_path, {}, "smote"), TrainSettings())
    assert group.init_process_group.call_args.args == (backend,)
    torch.cuda.set_device.assert_called_once_with(1)


@pytest.mark.parametrize("strategy", ["fsdp", "deepspeed_stage_2"])
def test_a_sharding_strategy_is_refused_before_the_data_is_read(workdir, capsys, strategy):
    assert command("train", *TABLE, f"+trainer.strategy={strategy}", "tracking=none") == 1
    assert "use trainer=ddp" in capsys.readouterr().err


@pytest.mark.slow
def test_a_rank_without_peers_works_alone_in_its_own_folder(patients, workdir, monkeypatch, capsys):
    monkeypatch.setenv("RANK", "3")
    assert command("train", *SOLVED, "tracking=none") == 0
    assert "RANK=3 is set" in capsys.readouterr().err
    assert list(results(next(workdir.glob("outputs/*/*"))).index) == ["weighted"]
    assert not (workdir / "job.json").exists()
    monkeypatch.setenv("WORLD_SIZE", "4")
    assert command("train", *SOLVED, "tracking=none") == 1
    assert "MASTER_ADDR" in capsys.readouterr().err
