"""`ingest`: check the inputs, then read them into the run directory."""

from pathlib import Path

from ebtwas.formats.files import digest
from ebtwas.formats.names import chromosome_key, match_chromosomes
from ebtwas.prepare.check import Inputs, check, no_common_chromosome
from ebtwas.prepare.expression import ingest_expression
from ebtwas.prepare.genotypes import ingest_genotypes
from ebtwas.settings import Settings
from ebtwas.store.manifest import earlier_run
from ebtwas.store.publishing import commit, tidy
from ebtwas.store.run import Run, hash_of


def ingest(inputs: Inputs, out: Path, settings: Settings, jobs: int) -> Run:
    """An earlier run in `out` stays as it is until the caller commits the new one."""
    earlier = earlier_run(out)
    joined = check(inputs, settings)
    genotype_files = [path for file in joined.genotypes for path in file.files]
    tissue_files = [path for t in joined.tissues for path in (t.expression, t.covariate_file) if path]
    digests = {path: digest(path) for path in dict.fromkeys(genotype_files + tissue_files)}
    tissues = [
        (
            tissue.name,
            digests[tissue.expression],
            tissue.covariate_file and digests[tissue.covariate_file],
            tissue.donors,
        )
        for tissue in joined.tissues
    ]
    keys = {
        "genotypes": hash_of([[digests[path] for path in genotype_files], joined.donors]),
        "expression": hash_of([tissues, joined.dropped_tissues]),
    }
    files = {str(path.absolute()): value for path, value in digests.items()}
    run = Run(out, settings, keys, files, aliases=earlier.aliases if earlier else {})
    run = run.with_settings(settings, "expression", "filter", "plan", "model")
    if earlier is None:
        commit(run)
    gene_chromosomes = ingest_expression(run, joined, jobs)
    variant_chromosomes = ingest_genotypes(run, joined, jobs)
    if not match_chromosomes(map(chromosome_key, gene_chromosomes), {chromosome_key(c) for c in variant_chromosomes}):
        raise no_common_chromosome(
            str(joined.genotypes[0].path), variant_chromosomes, str(joined.tissues[0].expression), gene_chromosomes
        )
    tidy(run, "expression")
    tidy(run, "genotypes")
    return run
