"""`associate --traits`: many GWAS in one call. Each gets the usual folder, and a faulty one costs only itself."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ebtwas import __version__, log
from ebtwas.association.analysis import Analysis, open_analysis
from ebtwas.association.inputs import LABEL, Heritability, Setup, Trait
from ebtwas.errors import InputError, counted, examples
from ebtwas.formats.atomic import locked, write_text
from ebtwas.formats.genotypes.sources import open_genotypes
from ebtwas.formats.names import companion, file_names
from ebtwas.formats.outputs import is_whole, output_folder, require_replaceable, require_writable
from ebtwas.formats.programs.fusion_models import listed_files
from ebtwas.formats.programs.predictdb_models import find_covariance
from ebtwas.formats.tables.numbers import NumberReader, is_missing, refuse_thousands_mark
from ebtwas.formats.tables.table import Delimited, label
from ebtwas.models.companions import ABOUT_FILE, MODELS_FILE
from ebtwas.models.interface import Choice, Models
from ebtwas.models.opening import published_files
from ebtwas.output.association.comparing import OUTCOME, SUMMARY_FILES, compare_traits, describe, read_outcome
from ebtwas.output.association.folder import write_association
from ebtwas.schedule.shards import Shard
from ebtwas.store.run import hash_of
from ebtwas.variants.gwas import GwasInput


@dataclass(frozen=True)
class Batch:
    traits: dict[str, Trait]  # by name, which is also that of the folder
    out: Path
    recipe: str  # a hash of all that the results depend on, beside each trait's own inputs

    def key(self, name: str) -> str:
        trait = self.traits[name]
        files = stamps([*trait.gwas.paths, trait.gwas.chain])
        return hash_of([self.recipe, files, repr(trait.gwas.reading), trait.n, trait.h2, __version__])

    def outcome(self, name: str) -> dict[str, object] | None:
        """What became of the trait with these inputs; None if it has not been tried."""
        finished = [self.out / name / OUTCOME] if is_whole(self.out / name, LABEL) else []
        key = self.key(name)
        for path in (*finished, self.failure_path(name)):
            outcome = read_outcome(path)
            if outcome and outcome.get("key") == key:
                return outcome
        return None

    def require_writable(self, table: Path) -> None:
        """`table` lists the traits, and may have the name of our own comparison."""
        gwas = [path for trait in self.traits.values() for path in trait.gwas.paths]
        require_replaceable([self.out / name for name in SUMMARY_FILES], [table, *gwas])
        require_writable(self.out)

    def failure_path(self, name: str) -> Path:
        return self.out / f".{name}.failed.json"


def read_traits(path: Path, default: Trait) -> dict[str, Trait]:
    """Several rows of one trait are its files. `default` has how they are read, and stands in for blank cells."""
    table = Delimited(path)
    lines = list(table.cells())  # Rows may end early, where their last cells are blank.
    # Titles and comments may stand above the header.
    start = next((at for at, (_, cells) in enumerate(lines) if {"trait", "gwas"} <= set(map(label, cells))), 0)
    lines = [lines[start], *(row for row in lines[start + 1 :] if not row[1][0].startswith("#"))]
    header = [label(name) for name in lines[0][1]]
    columns = {name: header.index(name) for name in ("trait", "gwas", "n", "h2") if name in header}
    if "trait" not in columns or "gwas" not in columns:
        raise InputError(
            f"{path} needs the columns trait and gwas, and maybe n and h2. It has {examples(lines[0][1])}."
        )
    numbers = NumberReader(path, table.delimiter)
    traits: dict[str, Trait] = {}
    for line, cells in lines[1:]:
        if len(cells) > len(header):
            raise InputError(
                f"{path}, line {line}: more cells than the header has. Quote a path that holds a separator."
            )
        row = {name: cells[at] for name, at in columns.items() if at < len(cells) and not is_missing(cells[at])}
        name = row.get("trait", "")
        if "gwas" not in row or file_names([name], SUMMARY_FILES).get(name) != name or name.startswith("."):
            raise InputError(
                f"{path}, line {line}: each row needs a file, and a trait whose name can be a folder's. Keep '{name}' "
                "to letters, digits, '.', '_' and '-'."
            )
        refuse_thousands_mark(row.get("n", ""), f"{path}, line {line}")
        n = numbers.cell(row["n"], line, "n") if "n" in row else default.n
        h2: Heritability = default.h2
        if "h2" in row:
            h2 = "auto" if row["h2"] == "auto" else numbers.cell(row["h2"], line, "h2")
        if (n is not None and n < 1) or (isinstance(h2, float) and not 0 <= h2 <= 1):
            raise InputError(f"{path}, line {line}: n must be at least 1, and h2 from 0 to 1 or auto.")
        files = [path.parent / Path(row["gwas"]).expanduser()]
        if name in traits:
            if (traits[name].n, traits[name].h2) != (n, h2):
                raise InputError(f"{path}, line {line}: trait {name} has another n or h2 above. Give it the same.")
            files = [*traits[name].gwas.paths, *files]
        traits[name] = Trait(GwasInput(files, default.gwas.reading, default.gwas.chain), n, h2)
    numbers.finish()
    if not traits or len({name.lower() for name in traits}) < len(traits):
        raise InputError(f"{path} has no trait, or two whose names differ only in case. Mend it.")
    return traits


def stamps(paths: Sequence[Path | None]) -> list[object]:
    """Each file's place, size and times. Digests of thousands of GWAS would take hours in every shard.

    The time of the last change of status moves with any change of content, and no copy or `touch` can set it back.
    """
    found: list[object] = []
    for path in paths:
        if path and path.is_file():
            status = path.stat()
            found.append([str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns])
        elif path:
            found.append(str(path.resolve()))
    return found


def _model_files(path: Path, covariance: Path | None) -> list[Path | None]:
    """All that is read of these models. A run's pages and plots come and go without a change to them."""
    files: list[Path | None] = [path, *sorted(path.glob("*.parquet"))]
    if path.is_file():
        files += [companion(path, MODELS_FILE), companion(path, ABOUT_FILE)]
    for file in published_files(path):
        files += [file, *listed_files(file)] if file.suffix == ".pos" else [file, find_covariance(file, covariance)]
    return files


def recipe_of(models: Sequence[Path], method: str | None, choice: Choice, setup: Setup) -> str:
    files = [file for path in models for file in _model_files(path, setup.covariance)]
    if setup.reference:
        files += [path for genotypes in open_genotypes(setup.reference) for path in genotypes.files]
    files += [setup.rsid_map, setup.gtf, setup.groups]
    return hash_of([stamps(files), method, repr(choice), setup.min_coverage, setup.loci])


def associate_traits(models: Models, batch: Batch, setup: Setup, shard: Shard | None, jobs: int) -> tuple[str, str]:
    """Return the comparison for the terminal, and an error if any of this shard's traits failed."""
    names = list(batch.traits)
    mine = names[shard.index - 1 :: shard.count] if shard else names
    to_do = [name for name in mine if (batch.outcome(name) or {}).get("status") != "ok"]
    log.say_counts(LABEL, {"traits were finished before, and are kept": len(mine) - len(to_do)})
    failed = []
    if to_do:
        with_phi = any(batch.traits[name].h2 for name in to_do)
        with open_analysis(models, setup, jobs, with_phi=with_phi, scratch=batch.out) as analysis:
            for number, name in enumerate(to_do, 1):
                log.say(f"{LABEL}: trait {name}, {number:,} of {len(to_do):,}")
                if not _try_trait(analysis, batch, name):
                    failed.append(name)
    # Shards may finish together, also without locks. So each writes until what it wrote is still true.
    outcomes = None
    with locked(batch.out / ".lock"):
        while outcomes != (latest := {name: batch.outcome(name) for name in names}):
            outcomes = latest
            text = compare_traits(batch.out, outcomes)
    if not failed:
        return text, ""
    return text, (
        f"{counted(len(failed), 'trait')} of {len(mine):,} failed: {examples(failed)}. {batch.out / 'traits.tsv'} says "
        "why. Mend them and run this again; the others are kept."
    )


def _try_trait(analysis: Analysis, batch: Batch, name: str) -> bool:
    key = batch.key(name)
    try:
        with output_folder(batch.out / name, LABEL, batch.traits[name].gwas.paths) as folder:
            association = analysis.associate(batch.traits[name])
            write_association(association, folder)
            write_text(folder / OUTCOME, json.dumps({"key": key, **describe(association)}))
    except (InputError, FileNotFoundError, PermissionError, IsADirectoryError) as error:
        log.warn(f"trait {name} failed: {error}")
        write_text(batch.failure_path(name), json.dumps({"key": key, "status": "failed", "reason": str(error)}))
        return False
    batch.failure_path(name).unlink(missing_ok=True)
    return True
