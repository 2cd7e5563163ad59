"""Letting idle threads sleep.

By default an OpenMP thread that waits for its peers spins for milliseconds. Beside other busy processes the peer that
it waits for is often not running, so each of torch's many small parallel steps burns a whole time slice. How threads
wait changes neither their number nor any result.
"""

import os

_OPENMP = {"OMP_WAIT_POLICY": "PASSIVE", "GOMP_SPINCOUNT": "1000"}
"""GNU's runtime still spins for some microseconds, which spares a quiet machine most of the cost of waking threads."""


def let_threads_sleep() -> None:
    """For this process, if torch and NumPy are not loaded yet, and for all that it starts. A user's setting stays."""
    if not any(name in os.environ for name in (*_OPENMP, "KMP_BLOCKTIME", "KMP_LIBRARY")):
        os.environ |= _OPENMP
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # 2^16 cycles, for NumPy's own pool of threads
