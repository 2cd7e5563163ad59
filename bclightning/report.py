"""`python -m bclightning.report SWEEP_DIR`: write summary.csv and report.html for the jobs in a folder."""

import argparse
from pathlib import Path

from bclightning.cli.running import short_errors

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m bclightning.report", description="Write summary.csv and report.html.")
    parser.add_argument("folder", type=Path, help="the folder of a sweep, or of one job")
    folder = parser.parse_args().folder
    with short_errors():
        from bclightning.reports.page import report_folder

        report_folder(folder)
