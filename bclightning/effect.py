"""`python -m bclightning.effect`: estimate a treatment's effect from a table."""

from omegaconf import DictConfig

from bclightning.cli.running import run_command


def main(config: DictConfig) -> None:
    from bclightning.cli.effect import estimate_effects

    estimate_effects(config)


if __name__ == "__main__":
    run_command(main, "effect")
