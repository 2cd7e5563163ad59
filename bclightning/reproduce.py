"""`python -m bclightning.reproduce study=NAME`: run one of the paper's studies, and compare with its figures."""

from omegaconf import DictConfig

from bclightning.cli.running import run_command


def main(config: DictConfig) -> None:
    from bclightning.cli.reproduce import reproduce

    reproduce(config)


if __name__ == "__main__":
    run_command(main, "reproduce")
