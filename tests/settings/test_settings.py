import json
from dataclasses import FrozenInstanceError, fields, replace

import pytest
from hydra import compose, initialize_config_dir
from support import ROOT, TABLE, command, python, train

from bclightning.cli import launch
from bclightning.cli.config import plain_config, typed
from bclightning.cli.running import CONFIG_DIR
from bclightning.errors import InputError
from bclightning.settings.commands import TrainSettings
from bclightning.settings.job import JobSettings
from bclightning.settings.stored import digest


def config(*overrides):
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return compose("train", list(overrides))


def test_the_defaults_in_python_are_those_of_the_table_experiment():
    given = typed(TrainSettings, config("+experiment=table"))
    assert JobSettings(**{one.name: getattr(given, one.name) for one in fields(JobSettings)}) == replace(
        JobSettings(), generator=given.generator, data=given.data, loss=given.loss
    )
    assert (given.positive, given.folds, given.has_loss) == (None, None, False)
    with pytest.raises(FrozenInstanceError):
        given.seed = 1


@pytest.mark.parametrize(
    ("overrides", "solved", "calibrate", "auto"),
    [
        (["+experiment=table"], True, True, True),
        (["+experiment=table", "optimizer.l2=0.1", "trainer=ddp_cpu"], True, True, True),
        *(
            (["+experiment=table", loop], False, True, True)
            for loop in ("model=mlp", "optimizer.lr=0.1", "batch_size=8")
        ),
        (["+experiment=table", "+trainer.gradient_clip_val=1"], False, True, True),
        (["+experiment=images"], False, True, True),
        (["+experiment=images", "encoder.weights=own.pt", "encoder.max_epochs=0"], True, True, True),
        (["+experiment=echonet"], False, False, False),
        (["+experiment=mnist"], False, False, False),
    ],
)
def test_each_experiment_gets_its_optimiser_and_its_methods(overrides, solved, calibrate, auto):
    settings = typed(TrainSettings, config(*overrides))
    assert (settings.solved, settings.calibrate, "auto" in settings.methods) == (solved, calibrate, auto)


def test_a_key_of_the_users_own_must_be_read_by_something():
    assert (
        typed(TrainSettings, config("+experiment=table", "+root=here", "data.path=${root}/a.csv")).data["path"]
        == "here/a.csv"
    )
    with pytest.raises(InputError, match="no setting root"):
        typed(TrainSettings, config("+root=here"))


@pytest.mark.parametrize("name", ["predict", "effect", "transfer", "reproduce"])
def test_every_command_refuses_a_key_that_nothing_reads(workdir, capsys, name):
    assert command(name, "+sead=1", *["study=toy"] * (name == "reproduce")) == 1
    assert "There is no setting sead" in capsys.readouterr().err


def test_stored_jobs_keep_their_digests():
    """So a rerun of a stored sweep finds its jobs. EchoNet's was printed by the first release."""
    stored = json.loads(next(ROOT.glob("tests/fixtures/sweep-v1/*seed0*/job.json")).read_text())
    assert digest(plain_config(config(*TABLE, "methods=[syn,bc]", "calibrate=false"))) == stored["digest"]
    assert digest(plain_config(config(*TABLE, "methods=[syn,bc]"))) != stored["digest"]
    assert digest(plain_config(config("+experiment=echonet"))) == "5d0aa1e4"


@pytest.mark.parametrize("name", ["1.10", "1e3", "7"])
def test_a_column_name_that_looks_like_a_number_stays_a_name(patients, name):
    patients.rename(columns={"outcome": name, "dose": "2.50"}).to_csv("patients.csv", index=False)
    assert len(train("run", *TABLE[:2], f"data.target={name}", "data.drop=[2.50]", "methods=[raw]")) == 1


@pytest.mark.slow
def test_the_console_script_lists_and_runs_the_commands(workdir):
    assert "transfer" in python("-m", "bclightning").stdout
    assert "max_epochs: 7" in python("-m", "bclightning", "train", "--cfg", "job", "trainer.max_epochs=7").stdout
    assert python("-m", "bclightning", "trian").returncode == 2


@pytest.mark.parametrize(("methods", "start"), [("[adjusted]", "seed0_"), ("[adjusted,bc]", "smote_rho1.0_seed0_")])
def test_a_sweeps_folder_names_the_generator_only_if_it_is_used(methods, start):
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        given = compose("train", ["+experiment=finetune", f"methods={methods}"], return_hydra_config=True)
    assert launch._job_folder(_root_=given).startswith(start)
