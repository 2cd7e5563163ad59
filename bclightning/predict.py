"""`python -m bclightning.predict model=MODEL_DIR input=FILE output=FILE`."""

import re
import sys
from typing import Any

from omegaconf import DictConfig, OmegaConf

from bclightning.cli.running import run_command


def _predict(config: DictConfig) -> None:
    from bclightning.cli.predict import predict_file

    settings: Any = OmegaConf.to_container(config, resolve=True)
    predict_file(settings)


if __name__ == "__main__":
    # Hydra would take `model` for the config group of that name, which `train` uses.
    sys.argv[1:] = [re.sub("^model=", "model_dir=", argument) for argument in sys.argv[1:]]
    run_command(_predict, "predict")
