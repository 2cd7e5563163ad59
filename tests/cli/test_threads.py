import os

import pytest
from support import python

from bclightning.cli.threads import let_threads_sleep


@pytest.mark.parametrize("own", [{"OMP_WAIT_POLICY": "ACTIVE"}, {"GOMP_SPINCOUNT": "9"}, {"KMP_BLOCKTIME": "200"}])
def test_a_users_own_way_of_waiting_stays(monkeypatch, own):
    own = own | {"OPENBLAS_THREAD_TIMEOUT": "30"}
    monkeypatch.setattr(os, "environ", dict(own))
    let_threads_sleep()
    assert os.environ == own


@pytest.mark.slow
def test_a_command_says_how_to_wait_before_a_library_with_threads_is_loaded():
    """They read the environment once. It also lets `--help` answer at once."""
    check = (
        "import os, sys, bclightning.reproduce, bclightning.cli.running as running\n"
        "with running.short_errors(): print(os.environ['OMP_WAIT_POLICY'], {'numpy', 'torch'} & set(sys.modules))"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("OMP_", "GOMP_", "KMP_"))}
    assert python("-c", check, env=environment).stdout == "PASSIVE set()\n"
