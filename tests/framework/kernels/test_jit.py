"""What `kernel` promises of the code that it compiles."""

import os
import subprocess
import sys

from estimand.plugin import kernel

# The QE step is too long to be inlined, and its arithmetic can be fused in more than one way.
QE_PATHS = """
import hashlib
import numpy as np
import estimand as es
from estimand.plugin import TimeGrid

model = es.Heston(100, 0.04, 0.5, 0.04, 1, -0.9, scheme="qe")
grid = TimeGrid(np.linspace(0, 1, 17), np.array([16]))
normals = np.random.default_rng(1).normal(size=(4099, 16, 1))
law = model.conditional_law(model.initial_state[np.newaxis], grid, normals)
print(hashlib.sha256(np.array(law).tobytes()).hexdigest())
"""


def test_a_kernel_gives_the_same_bits_when_compiled_and_when_read_from_the_cache(tmp_path):
    def paths():
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", QE_PATHS], env=environment)

    compiled = paths()
    assert list(tmp_path.rglob("*variance_steps*.nbc"))
    assert paths() == compiled


@kernel
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


@kernel
def next_to_last(n):
    return fibonacci(n - 1)


def test_a_kernel_can_call_one_that_calls_itself():
    assert next_to_last(11) == 55
