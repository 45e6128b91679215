"""Time ebtwas beside PLINK 1.9, and measure its memory. Run it on an otherwise idle machine."""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from fixtures import inflate_run, write_gwas

EBTWAS = str(Path(sys.executable).with_name("ebtwas"))
REFERENCE_COHORT = Path(__file__).resolve().parents[2] / "shared" / "tools" / "cohort.py"
PARTS = ("plink", "jobs", "scale", "memory", "export", "associate", "help")
# Linux counts a parent's memory at the fork in the child's peak, so a small process does the measuring.
MEASURE = (
    "import os, sys; pid = os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ); _, status, usage = os.wait4(pid, 0);"
    "open(sys.argv[1], 'w').write(str(usage.ru_maxrss)); sys.exit(bool(status))"
)


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float  # the peak of the largest process


class Bench:
    def __init__(self, out: Path, chromosomes: int) -> None:
        self.out, self.chromosomes = out, chromosomes
        out.mkdir(parents=True, exist_ok=True)

    def measure(self, *command: object) -> Cost:
        with (self.out / "commands.log").open("a") as log:
            start = time.perf_counter()
            arguments = [sys.executable, "-S", "-c", MEASURE, str(self.out / "peak"), *map(str, command)]
            subprocess.run(arguments, stdout=log, stderr=log, check=True)
            return Cost(time.perf_counter() - start, int((self.out / "peak").read_text()) * 1024 / 1e9)

    def cohort(self, chromosomes: int) -> Path:
        folder = self.out / f"cohort-{chromosomes}"
        if not (folder / "truth" / "truth.npz").exists():
            if REFERENCE_COHORT.exists():
                self.measure(sys.executable, REFERENCE_COHORT, "make", folder, "--chromosomes", chromosomes)
            else:
                sizes = ("--donors=838", "--tissues=32", f"--genes={200 * chromosomes}", "--snps-per-gene=425")
                self.measure(
                    EBTWAS, "simulate", "--out", folder, "--chromosomes", chromosomes, "--gwas-donors=10", *sizes
                )
        return folder

    def start(self, command: str, chromosomes: int, *options: object) -> Cost:
        """`run` or `ingest`, into an empty run directory."""
        cohort = self.cohort(chromosomes)
        shutil.rmtree(self.out / "run", ignore_errors=True)
        os.sync()
        inputs = [
            f"--genotypes={cohort}/genotypes.vcf.gz",
            *(f"--{n}={cohort / n}" for n in ("expression", "covariates")),
        ]
        return self.measure(EBTWAS, command, *inputs, "--out", self.out / "run", "--jobs=2", *options)

    def plink(self) -> None:
        vcf = self.cohort(self.chromosomes) / "genotypes.vcf.gz"
        options = ["--maf", 0.05, "--indep-pairwise", 50, 5, 0.2, "--make-bed", "--out", self.out / "plink"]
        p = min(self.measure("plink1.9", "--vcf", vcf, *options).seconds for _ in range(2))
        self.start("run", 2, "--preset=paper", "--no-cv")  # Numba compiles once per installation.
        report("PLINK 1.9: import, MAF and pruning", f"P = {p:.1f} s")
        seconds = self.start("ingest", self.chromosomes, "--preset=paper").seconds
        seconds += self.measure(EBTWAS, "filter", self.out / "run", "--jobs=2").seconds
        report("ingest (expression too) and filter", f"{seconds:.1f} s = {seconds / p:.2f} P", "1.5 P")
        whole = self.start("run", self.chromosomes, "--preset=paper")
        report("run --preset paper, with CV", f"{whole.seconds:.1f} s = {whole.seconds / p:.2f} P", "5 P")
        report("peak memory, paper", f"{whole.gigabytes:.2f} GB", "1.5 GB")

    def jobs(self) -> None:
        run = self.out / "run"
        self.start("run", self.chromosomes, "--preset=paper", "--no-cv")
        seconds = {}
        for stage, jobs in (("fit", 1), ("fit", 2), ("cv", 1), ("cv", 2)):
            for folder in run.glob(f"work/{stage}-*"):  # Finished work would cost no time.
                shutil.rmtree(folder)
            seconds[stage, jobs] = self.measure(EBTWAS, stage, run, "--jobs", jobs).seconds
        for stages in (["fit"], ["cv"], ["fit", "cv"]):
            one, two = (sum(seconds[stage, jobs] for stage in stages) for jobs in (1, 2))
            report(
                f"two jobs against one, {' and '.join(stages)}",
                f"{one:.1f} s / {two:.1f} s = {one / two:.2f} x",
                "1.7 x",
            )

    def scale(self) -> None:
        small, large = (self.start("run", chromosomes, "--preset=paper") for chromosomes in (2, 20))
        report("2 to 20 chromosomes, time", f"{large.seconds / small.seconds:.1f} x, to {large.seconds:.0f} s", "11 x")
        report("2 to 20 chromosomes, memory", f"{large.gigabytes / small.gigabytes:.2f} x", "1.5 x")

    def memory(self) -> None:
        """One shard of 16 stands for the rest, which are alike."""
        run = self.out / "run"
        for preset in ("stepwise", "finemap"):
            costs = [self.start("ingest", self.chromosomes, "--preset", preset)]
            costs += [self.measure(EBTWAS, stage, run, "--jobs=2") for stage in ("filter", "prior")]
            shard = [
                self.measure(EBTWAS, stage, run, "--shard=1/16", "--jobs=2") for stage in ("assign", "ols", "fit", "cv")
            ]
            report(f"peak memory, {preset}", f"{max(cost.gigabytes for cost in costs + shard):.2f} GB", "1.5 GB")
            prepare, each = (sum(cost.seconds for cost in part) for part in (costs, shard))
            report(f"{preset}: prepare; one shard of 16", f"{prepare:.0f} s; {each:.0f} s")

    def export(self) -> None:
        self.start("run", 2, "--preset=paper")
        inflate_run(self.out / "run", 20_000)
        for kind in ("tsv", "predictdb", "fusion"):
            target = self.out / f"export-{kind}"
            cost = self.measure(EBTWAS, "export", self.out / "run", "--format", kind, "--out", target)
            report(f"export 20,000 genes as {kind}", f"{cost.gigabytes:.2f} GB, {cost.seconds:.0f} s", "2 GB")
            shutil.rmtree(target) if target.is_dir() else target.unlink()

    def associate(self) -> None:
        """Beside MetaXcan, if its two programs are on the path."""
        run, cohort, out = self.out / "run", self.cohort(1), self.out / "associate"
        self.start("run", 1, "--preset=finemap", "--no-cv")
        write_gwas(run, gwas := self.out / "gwas.tsv.gz", 0)
        seconds = self.measure(EBTWAS, "associate", run, "--gwas", gwas, "--out", out).seconds
        report(f"associate, all tissues of {cohort.name}", f"{seconds:.1f} s")
        if shutil.which("SPrediXcan.py"):
            export = [EBTWAS, "export", run, "--format=predictdb", "--gwas", gwas, "--out", self.out.resolve() / "db"]
            commands = subprocess.run(list(map(str, export)), capture_output=True, text=True, check=True).stdout
            (self.out / "twas.multixcan.tsv").unlink(missing_ok=True)
            theirs = self.measure("env", "-C", self.out, "bash", "-ec", commands).seconds
            report("S-PrediXcan on each, and S-MultiXcan", f"{theirs:.0f} s = {theirs / seconds:.0f} x", "10 x")
        write_gwas(run, gwas, 20_000_000)
        cost = self.measure(EBTWAS, "associate", run, "--gwas", gwas, "--out", out)
        report("associate, a GWAS of 20 million rows", f"{cost.gigabytes:.2f} GB, {cost.seconds:.0f} s", "2 GB")

    def help(self) -> None:
        report(
            "ebtwas --help",
            f"{statistics.median(self.measure(EBTWAS, '--help').seconds for _ in range(9)):.2f} s",
            "0.3 s",
        )


def report(work: str, figure: str, target: str = "") -> None:
    print(f"{work:<42}{figure:<32}{target and 'target ' + target}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--chromosomes", type=int, default=16)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    if "plink" in arguments.only and not shutil.which("plink1.9"):
        parser.error("plink1.9 is not installed: apt-get install plink1.9")
    bench = Bench(arguments.out, arguments.chromosomes)
    for part in arguments.only:
        getattr(bench, part)()


if __name__ == "__main__":
    main()
