import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
import pytest
from helpers import Cohort, ebtwas, read_dosages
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


@pytest.fixture(scope="session")
def gwas(simulated):
    """The simulated GWAS in neutral columns. `z`, `beta` and `af` are of `ea`."""
    sites = pd.read_csv(simulated / "rsids.tsv", sep="\t")
    rows = pd.read_csv(simulated / "gwas/gwas.tsv", sep="\t").join(sites)
    af = read_dosages(simulated / "genotypes.vcf.gz").mean(axis=1).to_numpy() / 2
    return pd.DataFrame(
        {
            "chrom": rows.chr.str[3:],
            "pos": rows.variant_pos,
            "id": rows.SNP,
            "ea": rows.A1,
            "oa": rows.A2,
            "z": rows.Z,
            "beta": rows.Z * 0.03,
            "se": 0.03,
            "af": np.where(rows.alt == rows.A1, af, 1 - af),
            "n": 2000,
            "ref": rows.ref,
            "alt": rows.alt,
            "variant_id": rows.variant_id,
        }
    )
