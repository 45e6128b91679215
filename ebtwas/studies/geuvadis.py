"""Chromosome 22 of GEUVADIS, as Debian's qtltools-example holds it, whole and by population."""

import tarfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ebtwas.formats.outputs import output_files, write_output
from ebtwas.stats.design import covariate_basis

GEUVADIS = Path("/usr/share/doc/qtltools/examples/examples.tar.xz")
FILES = ("genotypes.chr22.vcf.gz", "genes.50percent.chr22.bed.gz", "genes.covariates.pc50.txt.gz")


@dataclass(frozen=True)
class Geuvadis:
    genotypes: Path
    expression: Path
    covariates: Path
    populations: Path  # a folder with a BED for each, net of the covariates
    gene_list: Path


def unpack(out: Path, every: int) -> Geuvadis:
    """The list has every so many of the genes."""
    genotypes, expression, covariates = (out / "data" / name for name in FILES)
    with output_files([genotypes, expression, covariates]) as paths, tarfile.open(GEUVADIS) as archive:
        archive.extractall(paths[0].parent, filter="data")
    data = Geuvadis(genotypes, expression, covariates, out / "data" / "populations", out / "genes.txt")
    genes = _split_by_population(expression, covariates, data.populations)
    write_output(data.gene_list, "\n".join(genes[::every]) + "\n")
    return data


def population(donor: str) -> str:
    """The 1000 Genomes Project numbered these four populations' cell lines in separate ranges."""
    number = int(donor[2:])
    if donor.startswith("NA"):
        return "CEU" if number < 20_000 else "TSI"
    return "FIN" if 171 <= number <= 190 or 266 <= number <= 384 else "GBR"


def _split_by_population(expression: Path, covariates: Path, folder: Path) -> list[str]:
    """A population is too small for 50 covariates, so they are first regressed out over all donors."""
    table = pd.read_csv(expression, sep="\t")
    where, values = table.iloc[:, :4], table.iloc[:, 6:]
    basis = covariate_basis(pd.read_csv(covariates, sep=r"\s+", index_col=0)[values.columns].to_numpy().T)
    values = values - values.to_numpy() @ basis.T @ basis
    for name, by_donor in values.T.groupby(population):
        write_output(folder / f"{name}.bed", where.join(by_donor.T).to_csv(sep="\t", index=False, float_format="%.7g"))
    return list(where.iloc[:, 3])
