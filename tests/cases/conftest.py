"""Run the shared cases by their own commands."""

import contextlib
import re
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
from helpers import SHARED, ebtwas, need

from ebtwas.errors import InputError


@dataclass
class Outcome:
    folder: Path
    log: str
    errors: list[str]

    def table(self, name):
        return pd.read_csv(self.folder / name, sep="\t")

    def z(self):
        assert not self.errors
        return self.table("out/associations.tsv").sort_values(["tissue", "gene_id"]).z.tolist()

    def weights(self, run="run"):
        assert not self.errors
        rows = pd.read_parquet(self.folder / run / "weights.parquet")
        return rows.set_index(["gene_id", "variant_id"]).weight.round(4).to_dict()

    def predicted(self):
        return self.table("p.tsv").predicted.tolist()

    @property
    def warnings(self):
        return "\n".join(line for line in self.log.splitlines() if line.startswith("warning"))


@pytest.fixture
def case(tmp_path):
    """Copy a case, and run the ebtwas commands of its `cmd`, or those given, in this process."""

    def run(name, commands=None):
        need(SHARED / "cases" / name)
        folder = tmp_path / Path(name).name
        if not folder.exists():
            shutil.copytree(SHARED / "cases" / name, folder, copy_function=shutil.copyfile)
        outcome = Outcome(folder, "", [])
        with contextlib.chdir(folder):
            for command in re.findall(r"ebtwas ([^;&\n]*)", commands or (folder / "cmd").read_text()):
                try:
                    outcome.log += ebtwas(*shlex.split(command)).stderr
                except InputError as error:
                    outcome.errors.append(str(error))
        return outcome

    return run
