"""A SQLite file a tissue, and one SNP covariance for all."""

import shlex
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ebtwas.downstream.labels import Labels
from ebtwas.downstream.models import Models
from ebtwas.formats.genotypes.calls import dosages
from ebtwas.formats.names import file_names
from ebtwas.formats.programs.predictdb import CovarianceWriter, ModelWriter, model_file

COVARIANCE = "covariance.txt.gz"
GWAS_FLAGS = (
    "--gwas_file GWAS.tsv --snp_column SNP --effect_allele_column A1 --non_effect_allele_column A2 --zscore_column Z"
)


def write_predictdb(models: Models, labels: Labels, folder: Path, out: Path) -> str:
    files = file_names(models.tissues)
    covariance = CovarianceWriter(folder / COVARIANCE)
    writers: dict[str, ModelWriter] = {}
    with ExitStack() as stack:
        for model in models:
            gene, name, snps = labels.of(model)
            variants = models.store.read(model.indexes)
            covariance.add(gene, snps, np.atleast_2d(np.cov(dosages(variants, models.store.n_donors), rowvar=False)))
            sites = list(zip(snps, *variants.select(["ref", "alt", "variant_id"]).to_pydict().values(), strict=True))
            for tissue, weights, scores in zip(model.tissues, model.weights.tolist(), model.performance, strict=True):
                if tissue not in writers:
                    writers[tissue] = stack.enter_context(model_file(folder / f"{files[tissue]}.db"))
                rows = [
                    (snp, gene, weight, *site) for (snp, *site), weight in zip(sites, weights, strict=True) if weight
                ]
                writers[tissue].add((gene, name, len(rows), *scores[:3].tolist()), rows)
    covariance.finish()
    flags = GWAS_FLAGS + " --keep_non_rsid" * (not labels.has_rsid.all())
    where = shlex.quote(str(out))
    return (
        "# S-PrediXcan in each tissue. Put in your GWAS file and its column names.\n"
        "# Leave out --gwas_N and --gwas_h2: they need a column phi that these models do not have.\n"
        f"mkdir -p twas\nfor db in {where}/*.db; do\n"
        f'  SPrediXcan.py --model_db_path "$db" --covariance {where}/{COVARIANCE} {flags} '
        '--output_file "twas/$(basename "$db" .db).csv"\ndone\n'
        "# Then S-MultiXcan, across tissues.\n"
        f"SMulTiXcan.py --models_folder {where} --models_name_pattern '(.*)\\.db$' --snp_covariance "
        f"{where}/{COVARIANCE} --metaxcan_folder twas --metaxcan_filter '.*\\.csv$' "
        "--metaxcan_file_name_parse_pattern '()(.*)\\.csv$' "
        f"{flags} --cutoff_condition_number 30 --output twas.multixcan.tsv"
    )
