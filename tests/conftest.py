import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from helpers import Cohort, ebtwas
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def cohort(tmp_path):
    return Cohort(tmp_path)


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated") / "cohort"
    ebtwas("simulate", "--out", folder, "--donors=300", "--tissues=5", "--genes=16", "--snps-per-gene=50", "--seed=3")
    return folder


@pytest.fixture(scope="session")
def simulated_inputs(simulated):
    return [
        f"--genotypes={simulated}/genotypes.vcf.gz",
        *(f"--{n}={simulated / n}" for n in ("expression", "covariates")),
    ]


@pytest.fixture(scope="session")
def simulated_run(simulated, simulated_inputs):
    """Read-only: tests share it."""
    run = simulated.parent / "run"
    ebtwas("run", *simulated_inputs, "--out", run, "--method=finemap,ls,ols", "--folds=5")
    return run
