"""Creating an SQLite store in one step.

MLflow builds one by a chain of migrations, and a file on which that chain was interrupted fails for good. So the
chain runs on a scratch file, and SQLite copies the result in a single transaction.
"""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from filelock import FileLock
from mlflow import MlflowClient
from sqlalchemy import make_url

from bclightning.tracking.addresses import SQLITE

_FILLED_BY_MIGRATIONS = ("alembic_version", "workspaces")


def open_database(uri: str) -> MlflowClient:
    """A client of the store at `uri`, which is created if it is missing or half made."""
    file = Path(str(make_url(uri).database))
    file.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{file}.lock"):
        if not _holds_anything(file):
            _create(file)
        return MlflowClient(uri)


def _holds_anything(file: Path) -> bool:
    """A finished store has at least the experiment "Default". Another program's database counts even without rows."""
    if not file.exists():
        return False
    with closing(sqlite3.connect(file, timeout=30)) as database:
        tables = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        if tables and "experiments" not in tables:
            return True
        quoted = (name.replace('"', '""') for name in tables if name not in _FILLED_BY_MIGRATIONS)
        return any(database.execute(f'SELECT 1 FROM "{name}" LIMIT 1').fetchone() for name in quoted)


def _create(file: Path) -> None:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:  # Windows keeps a file that is open
        draft = Path(scratch) / "draft.db"
        MlflowClient(f"{SQLITE}{draft}").get_experiment("0")
        if _holds_anything(file):  # `mlflow ui` does not know our lock
            return
        with closing(sqlite3.connect(draft)) as source, closing(sqlite3.connect(file, timeout=30)) as target:
            source.backup(target)
