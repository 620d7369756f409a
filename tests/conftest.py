import signal

import pytest
import scipy.linalg  # noqa: F401 - SciPy has a BLAS of its own, which must be loaded to be limited.
import threadpoolctl
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# A shell starts a background job with SIGINT ignored. The tests of Ctrl-C would then never end.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

# BLAS's threads wait for each other by spinning, which takes many times as long as the work when
# other tests fill the cores. The processes that a test starts keep their usual threads.
threadpoolctl.threadpool_limits(1, "blas")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Put the longest tests first, so that no worker is left waiting for one at the end."""
    items.sort(key=lambda item: item.path.name != "test_combinations.py")
