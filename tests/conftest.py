import os

import pytest

# Tests run side by side, and their matrices are small: more threads would only compete.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def site(tmp_path):
    from commands import Site

    made = Site(tmp_path)
    yield made
    for process in made.processes:
        process.kill()
        process.wait()
