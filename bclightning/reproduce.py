"""`python -m bclightning.reproduce study=NAME`: run one of the paper's studies, and compare with its figures."""

from omegaconf import DictConfig

from bclightning.experiment.cli import run_command


def main(config: DictConfig) -> None:
    from bclightning.studies.command import reproduce

    reproduce(config)


if __name__ == "__main__":
    run_command(main, "reproduce")
