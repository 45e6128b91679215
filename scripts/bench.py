"""Time ebtwas beside PLINK and its own first release, and measure its memory. Run it on an otherwise idle machine."""

import argparse
import json
import re
import shutil
import statistics
import subprocess
import sys
from pathlib import Path

import pandas as pd
from fixtures import inflate_run, write_dosages, write_gwas, write_more_tissues
from measuring import BASELINE, EBTWAS, PREVIOUS, TOOLS, Command, Cost, Workspace, flags

from ebtwas.studies.geuvadis import unpack

PARTS = (
    "plink",
    "formats",
    "training",
    "biobank",
    "donors",
    "bgen",
    "folds",
    "traits",
    "jobs",
    "scale",
    "export",
    "associate",
    "causes",
    "genome",
    "bed",
    "eqtl",
    "borrow",
    "help",
)
NEED_SHAPES = ("formats", "training", "biobank", "donors", "bgen", "traits", "causes", "genome", "bed", "borrow")
READ_PANEL = """
import sys, pathlib, numpy
from ebtwas.formats.genotypes.sources import open_genotypes
from ebtwas.variants.opening import ld_panel
with ld_panel("panel", open_genotypes([pathlib.Path(sys.argv[1])]), numpy.empty(0, int), jobs=1):
    pass
"""


class Bench(Workspace):
    def __init__(self, out: Path, chromosomes: int) -> None:
        super().__init__(out)
        self.chromosomes = chromosomes

    def both(self) -> tuple[Command, Command]:
        """The first release and this one, once Numba has compiled them."""
        commands = (self.baseline(), EBTWAS)
        genes = self._gene_list(_first_genes(min(self.cohort(1)["expression"].iterdir())))
        for ebtwas in commands:
            self.start("run", self.cohort(1), "--method=finemap,ls", "--folds=2", "--genes", genes, ebtwas=ebtwas)
            self.measure(*ebtwas, "filter", self.run, "--prune")
        return commands

    def _compile(self, inputs: dict[str, Path], preset: str, ebtwas: Command = EBTWAS) -> None:
        """A run on two genes, so that the next one does not wait for Numba."""
        bed = min(inputs["expression"].glob("*"), default=inputs["expression"])
        self.start("run", inputs, "--preset", preset, "--genes", self._gene_list(_first_genes(bed)[:2]), ebtwas=ebtwas)

    def _gene_list(self, genes: list[str]) -> Path:
        path = self.out / "genes.txt"
        path.write_text("\n".join(genes))
        return path

    def plink(self) -> None:
        inputs = self.cohort(self.chromosomes)
        options = ["--maf", 0.05, "--indep-pairwise", 50, 5, 0.2, "--make-bed", "--out", self.out / "plink"]
        baseline, current = self.both()
        plink_costs, old_costs, new_costs = [], [], []
        for _ in range(2):  # They take turns, since a shared machine's speed drifts.
            plink_costs.append(self.measure("plink1.9", "--vcf", inputs["genotypes"], *options))
            old_costs.append(self.start("run", inputs, "--preset=paper", ebtwas=baseline))
            new_costs.append(self.start("run", inputs, "--preset=paper", ebtwas=current))
        p = _fastest(plink_costs).seconds
        old, new = _fastest(old_costs), _fastest(new_costs)
        report("PLINK 1.9: import, MAF and pruning", f"P = {p:.1f} s")
        report("run --preset paper, with CV", f"{new.seconds / p:.2f} P; {BASELINE}: {old.seconds / p:.2f} P", "3.5 P")
        report("peak memory, paper", f"{new.gigabytes:.2f} GB", "1.5 GB")
        seconds = self.start("ingest", inputs, "--preset=paper").seconds
        seconds += self.measure(*EBTWAS, "filter", self.run, "--jobs=2").seconds
        report("ingest (expression too) and filter", f"{seconds:.1f} s = {seconds / p:.2f} P", "1.5 P")

    def formats(self) -> None:
        """With one tissue, so that the genotypes take the time."""

        def ingest(genotypes: Path, ebtwas: Command = EBTWAS) -> float:
            inputs = {"genotypes": genotypes, "expression": max(self.cohort(1)["expression"].iterdir())}
            repeats = 2 if ebtwas == EBTWAS else 1
            return min(self.start("ingest", inputs, ebtwas=ebtwas).seconds for _ in range(repeats))

        imputed = self.shape("imputed", "imputed.vcf.gz")
        vcf = self.cohort(4)["genotypes"]
        bcf = self.out / "calls.bcf"
        self.measure("bcftools", "view", "-Ob", "-o", bcf, vcf)
        self.measure("bcftools", "index", "-f", bcf)
        plink = ["plink2", "--vcf", imputed, "dosage=DS", "--make-pgen", "--threads", 2, "--out", self.out / "plink"]
        p = min(self.measure(*plink).seconds for _ in range(2))
        old, new = (ingest(imputed, ebtwas) / p for ebtwas in (self.baseline(), EBTWAS))
        report("ingest an imputed VCF, over PLINK 2", f"{new:.2f} x {p:.1f} s; {BASELINE}: {old:.2f} x", "1.2 x")
        old = ingest(bcf, self.baseline())
        rounds = [(ingest(bcf), ingest(vcf)) for _ in range(3)]
        new, as_vcf = map(min, zip(*rounds, strict=True))
        report("ingest a BCF; the same as VCF", f"{new:.1f} s; {as_vcf:.1f} s; {BASELINE}: {old:.1f} s", "no slower")

    def training(self) -> None:
        self._compare("reference cohort", self.cohort(1), finemap=2.5, stepwise=1.8)
        self._compare("49 tissues, 66 covariates", self.full_gtex(), stepwise=2)

    def biobank(self) -> None:
        self._compare("20,000 donors", self.many_donors(20_000), finemap=6, stepwise=3)

    def _compare(self, name: str, inputs: dict[str, Path], **targets: float) -> None:
        """All stages after `filter`, with CV."""
        commands = self.both()
        for preset, target in targets.items():
            old, new = (self._train(inputs, preset, ebtwas) for ebtwas in commands)
            figures = [f"{cost.cpu_seconds / self._n_genes():.3f} s, {cost.gigabytes:.2f} GB" for cost in (new, old)]
            gain = f"{old.cpu_seconds / new.cpu_seconds:.2f} x"
            report(f"{preset}, {name}: CPU a gene", f"{figures[0]}; {BASELINE}: {figures[1]}; {gain}", f"{target} x")

    def _train(self, inputs: dict[str, Path], preset: str, ebtwas: Command = EBTWAS) -> Cost:
        self.start("ingest", inputs, "--preset", preset, ebtwas=ebtwas)
        self.measure(*ebtwas, "filter", self.run)
        return self.measure(*ebtwas, "run", *flags(inputs), "--preset", preset, "--out", self.run, "--jobs=2")

    def donors(self) -> None:
        """Whole runs with CV, on hard calls and on the same variants as if imputed."""
        for n_donors in (20_000, 50_000):
            calls = self.many_donors(n_donors)
            shapes = {"hard calls": calls, "dosages": calls | {"genotypes": self._imputed(n_donors)}}
            for preset in ("stepwise", "finemap"):
                if n_donors == 20_000:
                    for inputs in shapes.values():
                        self._compile(inputs, preset)
                seconds = [
                    self._of_many_donors(f"{n_donors:,} donors, {name}", shapes[name], preset) for name in shapes
                ]
                report(f"{preset}, {n_donors:,} donors: dosages over calls", f"{seconds[1] / seconds[0]:.2f} x", "2 x")
        predict = ["predict", self.run, "--genotypes", calls["genotypes"], "--out", self.out / "predicted"]
        cost = self.measure(*EBTWAS, *predict)
        report("predict those donors", f"{cost.gigabytes:.2f} GB, {cost.seconds:.0f} s")

    def _imputed(self, n_donors: int) -> Path:
        pgen = self.out / f"dosages-{n_donors}.pgen"
        if not pgen.with_suffix(".psam").exists():
            write_dosages(self.many_donors(n_donors)["genotypes"], pgen)
        return pgen

    def _of_many_donors(self, name: str, inputs: dict[str, Path], preset: str) -> float:
        submit = [*EBTWAS, "submit", "2", str(self.out / "jobs"), *flags(inputs), "--preset", preset, "--dry-run"]
        log = subprocess.run(submit, capture_output=True, text=True, check=True).stderr
        asked = re.findall(r"--mem=(\d+)G", log)[1]
        cost = self.start("run", inputs, "--preset", preset)
        figures = f"{cost.gigabytes:.2f} GB, {cost.cpu_seconds / self._n_genes():.1f} CPU s a gene"
        report(f"{preset}, {name}", figures, f"{asked} GB, as submit asks")
        return cost.cpu_seconds

    def bgen(self) -> None:
        """With 8 bits a probability: a biobank's donors at few variants, and the reference cohort's at many."""
        prefix = self.out / "exported"
        biobank = ["--pfile", self._imputed(50_000).with_suffix("")], self.many_donors(50_000)["expression"]
        vcf = self.shape("imputed", "imputed.vcf.gz")
        cohort = ["--vcf", vcf, "dosage=DS"], max(self.cohort(1)["expression"].iterdir())
        for name, (source, expression) in {"50,000 donors": biobank, "the reference cohort": cohort}.items():
            inputs = {"genotypes": prefix.with_suffix(".bgen"), "expression": expression}
            plink = ["plink2", "--bgen", inputs["genotypes"], "ref-first", "--sample", prefix.with_suffix(".sample")]
            plink += ["--make-pgen", "--threads", 2, "--out", self.out / "plink"]
            for version, compression in {"bgen-1.2": "zlib", "bgen-1.3": "zstd"}.items():
                self.measure("plink2", *source, "--export", version, "ref-first", "bits=8", "--out", prefix)
                rounds = [(self.start("ingest", inputs).seconds, self.measure(*plink).seconds) for _ in range(3)]
                ours, theirs = map(min, zip(*rounds, strict=True))
                figures = f"{ours / theirs:.2f} x {theirs:.1f} s"
                report(f"BGEN of {name}, {compression}, over PLINK 2", figures, "1.2 x")

    def folds(self) -> None:
        """finemap with CV, beside the release before."""
        data = unpack(self.out / "geuvadis", 1)
        geuvadis = {"genotypes": data.genotypes, "expression": data.expression, "covariates": data.covariates}
        commands = (self.baseline(PREVIOUS), EBTWAS)
        for name, inputs, target in (("GEUVADIS", geuvadis, "0.7 x"), ("reference cohort", self.cohort(1), "1 x")):
            seconds, figures = [], []
            for ebtwas in commands:
                self._compile(inputs, "finemap", ebtwas)
                seconds.append(self._train(inputs, "finemap", ebtwas).cpu_seconds / self._n_genes())
                r2 = pd.read_parquet(self.run / "scores.parquet")["r2"].mean()
                figures.append(f"{seconds[-1]:.3f} s, r2 {r2:.4f}")
            share = f"{seconds[1] / seconds[0]:.2f} x"
            report(f"finemap, {name}: CPU a gene", f"{figures[1]}; {PREVIOUS}: {figures[0]}; {share}", target)

    def _n_genes(self) -> int:
        return int((pd.read_parquet(self.run / "genes.parquet")["reason"] != "not in the gene list").sum())

    def traits(self) -> None:
        """Of `ls` models in 49 tissues, copied to many traits. Predictions are for 10 people."""
        inputs = self.full_gtex()
        self.start("run", inputs, "--method=ls", "--folds=2")
        gwas = self.out / "gwas.tsv.gz"
        write_gwas(self.run, gwas, 0)
        people = self.out / "people.txt"
        people.write_text("".join(f"SIM-{at:04d}\n" for at in range(10)))
        few = self.out / "few.vcf.gz"
        self.measure("bcftools", "view", "-S", people, "-Oz", "-o", few, inputs["genotypes"])
        run = self.out / "inflated"
        costs: dict[str, list[Cost]] = {}
        for n_traits in (15_000, 150_000):
            shutil.rmtree(run, ignore_errors=True)
            inflate_run(shutil.copytree(self.run, run), n_traits)
            for name, options in {
                "export": ["--out", run / "weights.tsv"],
                "export --format=predictdb": ["--out", run / "predictdb"],
                "predict": ["--genotypes", few, "--out", run / "predicted"],
                "report": [],
                "associate --no-loci": ["--gwas", gwas, "--out", run / "twas"],
            }.items():
                if name == "report":  # The copies have no training data of their own.
                    (run / "work").rename(run / "aside")
                costs.setdefault(name, []).append(self.measure(*EBTWAS, *name.split(), run, *options))
                if name == "report":
                    (run / "aside").rename(run / "work")
        shutil.rmtree(run)
        for name, (small, large) in costs.items():
            figures = f"{large.seconds / small.seconds:.1f} x, to {large.seconds:.0f} s; {large.gigabytes:.2f} GB"
            report(f"{name}, 15,000 to 150,000 traits", figures, "12 x; 2 GB")

    def jobs(self) -> None:
        self.start("run", self.cohort(self.chromosomes), "--preset=paper", "--no-cv")

        def seconds(jobs: int) -> float:
            for folder in self.run.glob("work/cv-*"):  # Finished work would cost no time.
                shutil.rmtree(folder)
            return self.measure(*EBTWAS, "cv", self.run, "--jobs", jobs).seconds

        one, two = map(min, zip(*((seconds(1), seconds(2)) for _ in range(3)), strict=True))
        report("two jobs against one, cv", f"{one / two:.2f} x, from {one:.0f} s", "1.8 x")

    def scale(self) -> None:
        small, large = (self.start("run", self.cohort(chromosomes), "--preset=paper") for chromosomes in (2, 20))
        report("2 to 20 chromosomes, time", f"{large.seconds / small.seconds:.1f} x, to {large.seconds:.0f} s", "11 x")
        report("2 to 20 chromosomes, memory", f"{large.gigabytes / small.gigabytes:.2f} x", "1.5 x")

    def export(self) -> None:
        self.start("run", self.cohort(1), "--preset=finemap", "--folds=2")
        for kind in ("tsv", "predictdb", "fusion"):
            target = self.out / f"export-{kind}"
            cost = self.measure(*EBTWAS, "export", self.run, "--format", kind, "--out", target)
            report(f"export the reference cohort as {kind}", f"{cost.gigabytes:.2f} GB, {cost.seconds:.0f} s", "2 GB")
            if target.is_dir():
                shutil.rmtree(target)
            else:
                target.unlink()

    def associate(self) -> None:
        """Beside MetaXcan, if its two programs are on the path."""
        self.start("run", self.cohort(1), "--preset=finemap", "--no-cv")
        gwas = self.out / "gwas.tsv.gz"
        write_gwas(self.run, gwas, 0)
        command = [*EBTWAS, "associate", self.run, "--gwas", gwas, "--out", self.out / "associate"]
        seconds = min(self.measure(*command, "--no-loci").seconds for _ in range(2))
        report("associate --no-loci, all tissues", f"{seconds:.1f} s")
        if shutil.which("SPrediXcan.py"):
            export = [*EBTWAS, "export", self.run, "--format=predictdb", "--gwas", gwas, "--out", self.out / "db"]
            commands = subprocess.run(list(map(str, export)), capture_output=True, text=True, check=True).stdout
            theirs = self.measure("env", "-C", self.out, "bash", "-ec", commands).seconds
            report("S-PrediXcan on each, and S-MultiXcan", f"{theirs:.0f} s = {theirs / seconds:.0f} x", "10 x")
        write_gwas(self.run, gwas, 20_000_000)
        cost = self.measure(*command)
        report("associate, a GWAS of 20 million rows", f"{cost.gigabytes:.2f} GB, {cost.seconds:.0f} s", "2 GB")

    def causes(self) -> None:
        """How often the calls are right, and what they cost, on traits whose causes are known."""
        self.start("run", self.cohort(1), "--preset=finemap", "--no-cv")
        traits, results = self.out / "traits", self.out / "causes"
        tool = [sys.executable, str(TOOLS / "loci.py")]
        self.measure(*tool, "make", self.out / "cohort-1", traits, "--seed", 2)
        for density in ("", ".sparse"):
            costs = []
            for trait in range(1, 21):
                options = ["--gwas", traits / f"trait.{trait}{density}.tsv.gz", "--out", results / str(trait)]
                costs.append(self.measure(*EBTWAS, "associate", self.run, *options, "--jobs=1").cpu_seconds)
            score = json.loads(subprocess.check_output([*tool, "score", traits, results]))
            name = f"associate with loci{density.replace('.', ', ')}"
            report(f"{name}: CPU a trait", f"{statistics.mean(costs):.1f} s", "8 s")
            report(f"{name}: precision; recall", f"{score['precision']}; {score['recall']}", "0.88; 0.33")

        self._many_traits(traits)
        one_chromosome = pd.read_csv(traits / "trait.1.tsv.gz", sep="\t")
        for count in (2, 8):
            self.start("run", self.cohort(count), "--method=ls", "--no-cv")
            copies = pd.concat([one_chromosome.assign(chromosome=22 - number) for number in range(count)])
            copies.to_csv(self.out / "copies.tsv", sep="\t", index=False)
            cost = self.measure(
                *EBTWAS, "associate", self.run, "--gwas", self.out / "copies.tsv", "--out", results / "1", "--jobs=1"
            )
            report(
                f"associate with loci, {count} chromosomes", f"{cost.cpu_seconds:.0f} CPU s, {cost.gigabytes:.2f} GB"
            )

    def _many_traits(self, traits: Path) -> None:
        """Without loci, and on the same variants."""
        table, out = self.out / "traits.tsv", self.out / "many-traits"
        for density in ("", ".sparse"):
            costs = []
            for count in (1, 10, 20):
                rows = (f"{trait}\t{traits}/trait.{trait}{density}.tsv.gz\n" for trait in range(1, count + 1))
                table.write_text("trait\tgwas\n" + "".join(rows))
                shutil.rmtree(out, ignore_errors=True)
                options = ["--traits", table, "--no-loci", "--out", out, "--jobs=1"]
                costs.append(self.measure(*EBTWAS, "associate", self.run, *options))
            one, ten, twenty = costs
            figures = f"{ten.cpu_seconds / one.cpu_seconds:.1f} x {one.cpu_seconds:.1f} s; "
            figures += f"{one.gigabytes:.2f} GB for 1, {twenty.gigabytes:.2f} for 20"
            report(f"ten traits over one{density.replace('.', ', ')}: CPU", figures, "3.5 x")

    def genome(self) -> None:
        """49 tissues of PredictDB models at a real genome's density, with loci and --gwas-h2 auto."""

        def associate(folder: Path, *options: object, models: str = "mashr", ebtwas: Command = EBTWAS) -> Cost:
            shutil.rmtree(out := self.out / "genome", ignore_errors=True)
            gwas = () if "--traits" in options else ("--gwas", folder / "gwas.tsv")
            inputs = folder / models, *gwas, "--reference", folder / "panel.bed", "--gwas-h2=auto"
            return self.measure(*ebtwas, "associate", *inputs, "--out", out, "--jobs=1", *options)

        few, many = (self.genome_of(30, "--donors", donors) for donors in (2500, 20_000))
        associate(few)  # Numba compiles.
        small, large = associate(few), associate(many)
        figures = f"{large.cpu_seconds / small.cpu_seconds:.1f} x {small.cpu_seconds:.0f} s; {large.gigabytes:.2f} GB"
        report("a panel of 2,500 to 20,000 people", figures, "4 x; 4 GB")

        plain = self.genome_of(150, "--enet")
        kinds = {"mashr": (plain, "mashr"), "enet": (plain, "enet"), "MHC": (self.genome_of(150, "--mhc"), "mashr")}
        costs = {}
        for name, (folder, models) in kinds.items():
            before = associate(folder, models=models, ebtwas=self.baseline(PREVIOUS)).cpu_seconds
            costs[name] = associate(folder, models=models)
            figures = f"{costs[name].cpu_seconds / before:.2f} x {before:.0f} s of {PREVIOUS}"
            report(f"150 Mb, {name}: CPU", figures, "0.4 x" if name == "mashr" else "0.5 x")
        first = costs["mashr"].cpu_seconds
        table = self.out / "three.tsv"
        table.write_text("trait\tgwas\n" + "".join(f"{name}\t{plain}/gwas.tsv\n" for name in "abc"))
        further = (associate(plain, "--traits", table).cpu_seconds - first) / 2
        report("each further trait", f"{further / first:.2f} x {first:.0f} s", "0.4 x")

        one, two = (associate(self.genome_of(1500), f"--jobs={jobs}") for jobs in (1, 2))
        report("150 to 1,500 Mb", f"{one.cpu_seconds / first:.1f} x; {one.gigabytes:.2f} GB", "11 x; 3 GB")
        report("1,500 Mb, two jobs against one", f"{one.seconds / two.seconds:.2f} x, to {two.seconds:.0f} s", "1.7 x")

    def bed(self) -> None:
        """Reading a .bed: as a panel, on one core and with Python's start, and in `ingest`."""
        panels = {"5 million variants": self.genome_of(1500), "20,000 people": self.genome_of(30, "--donors", 20_000)}
        for name, folder in panels.items():
            ours = sys.executable, "-c", READ_PANEL, folder / "panel.bed"
            plink = ["plink2", "--bfile", folder / "panel", "--freq", "--make-bed", "--threads", 1]
            plink += ["--out", self.out / "plink"]
            rounds = [(self.measure(*ours).seconds, self.measure(*plink).seconds) for _ in range(2)]
            new, theirs = map(min, zip(*rounds, strict=True))
            report(f"read a panel of {name}, over PLINK 2", f"{new / theirs:.1f} x {theirs:.1f} s", "2 x")
        lab = self.genome_of(150, "--lab", 1)
        inputs = {"genotypes": lab / "panel.bed", "expression": lab / "expression"}
        commands = self.baseline(PREVIOUS), EBTWAS
        old, new = (min(self.start("ingest", inputs, ebtwas=one).cpu_seconds for _ in range(2)) for one in commands)
        report("ingest a .bed of 500,000 variants: CPU", f"{new / old:.2f} x {old:.1f} s of {PREVIOUS}")

    def eqtl(self) -> None:
        """On GEUVADIS, beside QTLtools' 1,000 permutations, on one core each."""
        data = unpack(self.out / "geuvadis", 1)
        inputs = {"genotypes": data.genotypes, "expression": data.expression, "covariates": data.covariates}
        self.start("run", inputs, "--method=ols", "--no-cv")
        command = *EBTWAS, "eqtl", self.run, "--out", self.out / "eqtl", "--jobs=1"
        all_pairs, ours = self.measure(*command, "--all-pairs"), self.measure(*command).cpu_seconds
        report("eqtl --all-pairs", f"{all_pairs.cpu_seconds:.0f} s; {all_pairs.gigabytes:.2f} GB", "1 GB")
        if shutil.which("QTLtools"):
            self.measure("tabix", "-f", "-p", "vcf", data.genotypes)
            self.measure("tabix", "-f", "-p", "bed", data.expression)
            options = "--vcf", data.genotypes, "--bed", data.expression, "--cov", data.covariates, "--permute", 1000
            theirs = self.measure("QTLtools", "cis", *options, "--out", self.out / "qtltools.txt").cpu_seconds
            report("QTLtools over eqtl", f"{theirs / ours:.0f} x {ours:.1f} s", "20 x")

    def borrow(self) -> None:
        """A lab of 150 donors borrows from a consortium of the reference cohort's other donors and tissues."""
        cohort = self.cohort(1)
        folder = cohort["genotypes"].parent
        tool = [sys.executable, str(TOOLS / "lab.py")]
        self.measure(*tool, "make", folder, self.out / "split")
        lab, consortium = (
            cohort | {name: self.out / "split" / part / name for name in ("expression", "covariates")}
            for part in ("lab", "consortium")
        )
        outside, many, weights = (self.out / f"{name}.tsv" for name in ("outside", "49-tissues", "weights"))
        self.start("run", consortium, "--preset=finemap", "--no-cv")
        self.measure(*EBTWAS, "export", self.run, "--out", outside)
        write_more_tissues(outside, many, 49)
        costs = {}
        for name, options in {"alone": [], "29 tissues": ["--borrow", outside], "49": ["--borrow", many]}.items():
            costs[name] = self.start("run", lab, "--preset=finemap", *options).cpu_seconds
            self.measure(*EBTWAS, "export", self.run, "--out", weights)
            score = subprocess.check_output([*tool, "score", folder, weights], text=True).strip()
            report(f"a lab, {name}: scores", score)
        figures = f"{costs['49'] / costs['alone']:.2f} x {costs['alone']:.0f} s"
        report("borrowing from 49 tissues, with CV: CPU", figures, "2 x")

    def help(self) -> None:
        seconds = statistics.median(self.measure(*EBTWAS, "--help").seconds for _ in range(9))
        report("ebtwas --help", f"{seconds:.2f} s", "0.3 s")


def _fastest(costs: list[Cost]) -> Cost:
    return min(costs, key=lambda cost: cost.seconds)


def _first_genes(bed: Path) -> list[str]:
    return list(pd.read_csv(bed, sep="\t", nrows=6).iloc[:, 3])


def report(work: str, figure: str, target: str = "") -> None:
    goal = f"target {target}" if target else ""
    print(f"{work:<52}{figure:<56}{goal}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--chromosomes", type=int, default=16)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    if arguments.only != ["help"] and not all(map(shutil.which, ("plink1.9", "plink2", "bcftools"))):
        parser.error("This needs PLINK and bcftools: apt-get install plink1.9 plink2 bcftools")
    bench = Bench(arguments.out, arguments.chromosomes)
    for part in arguments.only:
        if part in NEED_SHAPES and not TOOLS.exists():
            report(part, f"skipped: it needs {TOOLS}")
        else:
            getattr(bench, part)()


if __name__ == "__main__":
    main()
