"""Run commands for the benchmarks, and make their inputs."""

import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ROOT.parent / "shared" / "tools"
EBTWAS = (str(Path(sys.executable).with_name("ebtwas")),)
BASELINE = "1ec4471"  # version 0.1
PREVIOUS = "1c4ee9c"  # version 0.3
# Linux counts a parent's memory at the fork in the child's peak, so a small process does the measuring.
MEASURE = (
    "import os, sys; pid = os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ); _, status, usage = os.wait4(pid, 0);"
    "print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss, file=open(sys.argv[1], 'w')); sys.exit(bool(status))"
)
Command = tuple[str, ...]


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    gigabytes: float  # the peak of the largest process


class Workspace:
    def __init__(self, out: Path) -> None:
        self.out = out.resolve()
        self.run = self.out / "run"
        out.mkdir(parents=True, exist_ok=True)

    def measure(self, *command: object) -> Cost:
        with (self.out / "commands.log").open("a") as log:
            start = time.perf_counter()
            arguments = [sys.executable, "-S", "-c", MEASURE, str(self.out / "usage"), *map(str, command)]
            subprocess.run(arguments, stdout=log, stderr=log, check=True)
            cpu_seconds, kilobytes = map(float, (self.out / "usage").read_text().split())
            return Cost(time.perf_counter() - start, cpu_seconds, kilobytes * 1024 / 1e9)

    def baseline(self, commit: str = BASELINE) -> Command:
        """An earlier release, from this clone's history."""
        folder = self.out / commit
        if not folder.exists():
            archive = self.out / "baseline.tar"
            self.measure("git", "-C", ROOT, "archive", "--output", archive, commit)
            shutil.unpack_archive(archive, folder)
        return "env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "ebtwas"

    def cohort(self, chromosomes: int) -> dict[str, Path]:
        """Its inputs, by option."""
        folder = self.out / f"cohort-{chromosomes}"
        if not (folder / "truth" / "truth.npz").exists():
            if TOOLS.exists():
                self.measure(sys.executable, TOOLS / "cohort.py", "make", folder, "--chromosomes", chromosomes)
            else:
                # Without the shared generator, `simulate` stands in with GTEx's number of donors.
                sizes = ("--donors=838", "--tissues=32", f"--genes={200 * chromosomes}", "--snps-per-gene=425")
                self.measure(
                    *EBTWAS, "simulate", "--out", folder, "--chromosomes", chromosomes, "--gwas-donors=10", *sizes
                )
        return {
            "genotypes": folder / "genotypes.vcf.gz",
            "expression": folder / "expression",
            "covariates": folder / "covariates",
        }

    def shape(self, kind: str, name: str, *options: object) -> Path:
        """An input that shapes.py makes once. All kinds but "biobank" start from the reference cohort."""
        path = self.out / name
        if not path.exists():
            command = [sys.executable, TOOLS / "shapes.py", kind]
            if kind != "biobank":
                command.append(self.cohort(1)["genotypes"].parent)
            partial = path.with_name("partial")
            self.measure(*command, partial, *options)
            partial.rename(path)
        return path

    def genome_of(self, megabases: int, *options: object) -> Path:
        """A folder with a panel, a GWAS and models, which genome.py makes once."""
        path = self.out / "-".join(map(str, ["genome", megabases, *options]))
        if not path.exists():
            sizes = "--megabases", megabases, "--chromosomes", max(megabases // 75, 1)
            self.measure(sys.executable, TOOLS / "genome.py", path.with_name("partial"), *sizes, *options)
            path.with_name("partial").rename(path)
        return path

    def full_gtex(self) -> dict[str, Path]:
        folder = self.shape("full-gtex", "full-gtex")
        return self.cohort(1) | {name: folder / name for name in ("expression", "covariates")}

    def many_donors(self, donors: int) -> dict[str, Path]:
        folder = self.shape("biobank", f"biobank-{donors}", "--donors", donors)
        return {"genotypes": folder / "genotypes.bed", "expression": folder / "plasma.bed"}

    def start(self, command: str, inputs: dict[str, Path], *options: object, ebtwas: Command = EBTWAS) -> Cost:
        """`run` or `ingest`, into an empty run directory."""
        shutil.rmtree(self.run, ignore_errors=True)
        os.sync()
        return self.measure(*ebtwas, command, *flags(inputs), "--out", self.run, "--jobs=2", *options)


def flags(inputs: dict[str, Path]) -> list[str]:
    return [f"--{name}={path}" for name, path in inputs.items()]
