"""The cases of containers and clusters, each by its own command line in a real shell."""

import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import COMMAND, SHARED, need, shell

pytestmark = pytest.mark.slow


def z_of(folder):
    return pd.read_csv(folder / "associations.tsv", sep="\t").z.round(2).tolist()


# By case: the exit status, and what must hold of its folder and of all that it printed.
RIGHT = {
    "flock-errno-524": (0, lambda folder, said: (folder / "run/weights.parquet").exists()),
    "mending-map-edits-overwritten": (
        0,
        lambda folder, said: said.count("D40\tdrop") == 1 and (folder / "run/report.sample-map-2.tsv").exists(),
    ),
    "out-is-mount-point": (0, lambda folder, said: z_of(folder / "host") == [6.0]),
    "out-literal-tilde": (0, lambda folder, said: (folder / "ebtwas-case-run/weights.parquet").exists()),
    "out-long-name-again": (0, lambda folder, said: said.count("wrote the tables") == 2),
    "out-not-utf8": (1, lambda folder, said: "caf\\xe9 is not in UTF-8" in said and not list(folder.glob("caf*"))),
    "out-with-colon": (0, lambda folder, said: (folder / "run-2026-01-31T09:30/weights.parquet").exists()),
    "slurm-account-drops-memory": (0, lambda folder, said: "--mem=2G --time=4:00:00 --account=lab" in said),
    "slurm-command-of-several-words": (0, lambda folder, said: (folder / "run/variants.parquet").exists()),
    "slurm-other-cluster": (
        0,
        lambda folder, said: "scancel --clusters=far 101" in said and "scontrol --clusters=far show" in said,
    ),
    "slurm-quiet": (1, lambda folder, said: "--prepare-flags has" in said and not (folder / "calls.txt").exists()),
    "sqlite-without-locks": (0, lambda folder, said: list(folder.glob("db/*.db"))),
    "submit-flags-quote": (1, lambda folder, said: "--shard-flags has an open quote" in said),
    "sweep-across-pid-namespaces": (0, lambda folder, said: z_of(folder / "results/a") == z_of(folder / "results/b")),
    "traits-resume-missing-file": (1, lambda folder, said: "does not exist" in said and "are kept\n" not in said),
    "traits-table-overwritten": (0, lambda folder, said: "traits.tsv is an input" in said and "\tgwas" in said),
}


@pytest.mark.parametrize("name", RIGHT)
def test_the_case_gives_its_right_result(name, tmp_path):
    need(source := SHARED / "cases/cluster" / name, "cc", "unshare")
    folder = shutil.copytree(source, tmp_path / "case", copy_function=shutil.copyfile)
    environment = os.environ | {"PATH": f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"}
    done = shell("bash", "cmd", cwd=folder, env=environment, check=False, timeout=120)
    said = done.stdout + done.stderr
    status, holds = RIGHT[name]
    assert done.returncode == status and "Traceback" not in said and holds(folder, said), said
