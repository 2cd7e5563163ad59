"""Reaching a store, from a process of its own where that saves time.

Importing MLflow and creating a database take as long as a small job. `warm_up` has a second interpreter do both while
the job runs, and `call` then hands it the work. Without that process, or once it is gone, `call` works in this one.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

from bclightning.tracking.addresses import SQLITE
from bclightning.tracking.credentials import hide_password, scrub

if TYPE_CHECKING:
    from bclightning.tracking.store import Store


class StoreFailure(Exception):
    """The store's own error, in one line and without a password."""


def warm_up(uri: str) -> None:
    """Other kinds of store may ask for a login on the terminal, so they stay in this process."""
    if uri not in _senders and uri.startswith((SQLITE, "http")) and "mlflow" not in sys.modules:
        _close_senders()
        with suppress(OSError):
            _senders[uri] = _Sender(uri)


def call(uri: str, method: str, *arguments: Any) -> Any:
    """The result of that method of the `Store` at `uri`."""
    answer = _senders[uri].ask(method, arguments) if uri in _senders else None
    failure, result = answer or _attempt(uri, method, arguments)
    if failure:
        raise StoreFailure(failure)
    return result


def _attempt(uri: str, method: str, arguments: tuple[Any, ...]) -> tuple[str | None, Any]:
    try:
        return None, getattr(_store(uri), method)(*arguments)
    except Exception as error:  # each kind of store has its own errors
        return scrub(f"{type(error).__name__}: {error}").splitlines()[0][:200], None


@cache
def _store(uri: str) -> "Store":
    from bclightning.tracking.store import Store

    return Store(uri)


class _Sender:
    def __init__(self, uri: str) -> None:
        self.uri = uri
        command = [sys.executable, "-m", __name__, hide_password(uri)]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )

    def ask(self, method: str, arguments: tuple[Any, ...]) -> tuple[str | None, Any] | None:
        """None if the process is gone. After an interrupt it is not asked again, since an answer is still due."""
        assert self.process.stdin is not None
        assert self.process.stdout is not None
        answer = None
        try:
            with suppress(OSError, EOFError, pickle.PickleError):
                self.process.stdin.write(pickle.dumps((method, arguments)))
                self.process.stdin.flush()
                answer = pickle.load(self.process.stdout)
        finally:
            if answer is None:
                self.close()
        return answer

    def close(self) -> None:
        del _senders[self.uri]
        self.process.terminate()
        try:
            self.process.communicate(timeout=5)
        except (subprocess.TimeoutExpired, ValueError, OSError):
            self.process.kill()
            self.process.wait()


_senders: dict[str, _Sender] = {}


@atexit.register
def _close_senders() -> None:
    for sender in list(_senders.values()):
        sender.close()


def _serve(uri: str) -> None:
    """Answer until the job's process is gone."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that scratch folders are removed
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not get among the answers
    with suppress(Exception):  # the first call meets it again, and reports it
        _store(uri)
    while True:
        method, arguments = pickle.load(sys.stdin.buffer)
        answers.write(pickle.dumps(_attempt(uri, method, arguments)))
        answers.flush()


if __name__ == "__main__":
    try:
        _serve(sys.argv[1])
    finally:
        os._exit(0)  # nothing is left to write, and an orderly exit of MLflow takes a second
