"""`check --gwas`: read a GWAS as `associate` would, and say how."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ebtwas import log
from ebtwas.formats.genotypes.sources import open_genotypes
from ebtwas.formats.statistics.cells import median
from ebtwas.formats.statistics.gwas import GwasFile, judge_rows
from ebtwas.formats.statistics.reader import Reading, Tally
from ebtwas.settings import Settings
from ebtwas.variants.gwas import GwasInput, read_gwas
from ebtwas.variants.opening import ld_panel

LABEL = "check"


def check_gwas(
    paths: Sequence[Path], genotypes: Sequence[Path], settings: Settings, jobs: int, chain: Path | None = None
) -> str:
    """Return the account for the terminal. With genotypes, the variants and their frequencies are checked too."""
    gwas = GwasInput(paths, Reading.of(settings), chain)
    files = gwas.open()
    if genotypes:
        rsid_map = Path(settings.rsid_map) if settings.rsid_map else None
        with ld_panel(LABEL, open_genotypes(genotypes), np.empty(0, int), jobs) as panel:
            matched = read_gwas(LABEL, gwas, panel, None, rsid_map)
        n, counts = matched.n, matched.counts
    else:
        n, counts = _read_alone(files)
    facts = {"median N": "none; `ebtwas associate --gwas-h2` will need --gwas-n" if np.isnan(n) else f"{n:,.0f}"}
    facts |= {what: f"{count:,}" for what, count in counts.items()}
    # Files that are read alike are described once.
    accounts: dict[str, list[str]] = {}
    for file in files:
        accounts.setdefault(_account(file), []).append(str(file.path))
    parts = [f"{', '.join(names)}\n{account}" for account, names in accounts.items()]
    parts.append(_aligned(facts))
    if not genotypes:
        parts.append("Add --genotypes to check its positions, alleles and frequencies against a panel's.")
    return "\n\n".join(parts)


def _read_alone(files: Sequence[GwasFile]) -> tuple[float, Counter[str]]:
    """The median sample size, and the counts of rows."""
    tallies = [Tally() for _ in files]
    sizes = [np.empty(0, np.float32)]
    for file, tally in zip(files, tallies, strict=True):
        for table in file.tables(tally):
            if file.size.counts_people:
                sizes.append(table["n"].to_numpy().astype(np.float32))
    for warning in judge_rows(files, tallies):
        log.warn(warning)
    return median(np.concatenate(sizes)), sum((tally.counts for tally in tallies), Counter())


def _account(file: GwasFile) -> str:
    choices = {"layout": file.layout or "none that is declared; the columns' names say what they hold"}
    choices |= {"effect allele": file.alleles.description, "z": file.z.description, "N": file.size_description}
    columns = file.roles | {"not used": ", ".join(file.unused) or "none"}
    return f"{_aligned(choices)}\n\n  Columns:\n{_aligned(columns)}"


def _aligned(facts: dict[str, str]) -> str:
    width = max(map(len, facts)) + 2
    return "\n".join(f"  {name:<{width}}{value}" for name, value in facts.items())
