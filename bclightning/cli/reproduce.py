"""Running a study from its config: tables in the terminal, files in the output folder, and a run in MLflow."""

from pathlib import Path

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.utils import instantiate
from matplotlib.figure import Figure
from omegaconf import DictConfig

from bclightning.cli.config import typed
from bclightning.cli.study_tables import show
from bclightning.cli.terminal import progress, say
from bclightning.data.tables.saving import save_csv
from bclightning.files import atomic
from bclightning.settings.commands import ReproduceSettings
from bclightning.studies.base import Study
from bclightning.studies.claims import judge
from bclightning.studies.figures import finish
from bclightning.tracking.addresses import tracking_uri
from bclightning.tracking.tracker import log_result


def reproduce(config: DictConfig) -> None:
    settings = typed(ReproduceSettings, config)
    options = {"replicates": settings.replicates, "seed": settings.seed, "settings": settings.settings}
    study: Study = instantiate(settings.study, **options, _convert_="all")
    if settings.tracking.enabled:
        tracking_uri(settings.tracking.uri)  # refuse a bad one before the work
    title = f"{study.title}, {study.replicates:,} replicates"
    say(title, "bold")
    with progress("Replicates", study.replicates * len(study.settings)) as report:
        results = study.run(report)
    summary = study.summarise(results)
    verdicts = judge(study.claims, summary)

    folder = Path(HydraConfig.get().runtime.output_dir)
    tables = {"replicates.csv": results, "summary.csv": summary, "claims.csv": verdicts}
    for name, table in tables.items():
        save_csv(table, folder / name)
    figure = Figure(figsize=(12, 4.5), layout="constrained")
    study.draw(figure, summary)
    finish(figure, f"{title}: means and 95% intervals")
    with atomic(folder / "figure.png", "wb") as file:
        figure.savefig(file, format="png", dpi=130)

    show(study.axis, results, summary, verdicts)
    params = {"study": study.name, "replicates": study.replicates, "seed": study.seed, "settings": study.settings}
    log_result(settings.tracking, folder, study.name, params, _means(summary), [*tables, "figure.png"])
    say(f"The tables and figure.png are in {folder}")


def _means(summary: pd.DataFrame) -> dict[str, float]:
    names = summary.metric + "/" + summary.method + "/" + summary.setting
    return {name.replace(" ", "_"): mean for name, mean in zip(names, summary["mean"], strict=True)}
