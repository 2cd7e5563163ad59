"""`python -m bclightning.transfer`: measure what related tasks in a table gain from a shared subspace."""

from omegaconf import DictConfig

from bclightning.cli.running import run_command


def main(config: DictConfig) -> None:
    from bclightning.cli.transfer import evaluate_transfer

    evaluate_transfer(config)


if __name__ == "__main__":
    run_command(main, "transfer")
