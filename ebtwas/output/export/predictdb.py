"""A SQLite file and a SNP covariance for each tissue, and one covariance for all."""

import json
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.formats.chromosomes import chromosome_key
from ebtwas.formats.names import file_names
from ebtwas.formats.programs.predictdb import CovarianceWriter, PredictDbWriter, covariance_member, model_file
from ebtwas.ld.region_ld import RegionLd, partial_genome_note
from ebtwas.models.proxies import Proxied, phi
from ebtwas.output.export.labels import plain, shell_word
from ebtwas.output.export.packaging import GWAS_FILE, Exporter, Package
from ebtwas.output.files import write_tissue_key

COVARIANCE = "covariance.txt.gz"
RESULTS = "metaxcan"  # the folder that the printed commands write
GWAS_COLUMNS = "--snp_column SNP --effect_allele_column A1 --non_effect_allele_column A2 --zscore_column Z"


class _Site(NamedTuple):
    rsid: str
    ref_allele: str
    eff_allele: str
    var_id: str


@dataclass(frozen=True)
class _Content:
    """What a worker prepares of a gene. The covariances are gzipped text."""

    sites: list[_Site]
    phi: Array
    covariance: bytes
    tissue_covariances: list[bytes]


def write_predictdb(exporter: Exporter, about: dict[str, Any], folder: Path) -> None:
    models = exporter.models
    files = file_names(models.tissues, reserved=["covariance"])
    covariance = CovarianceWriter(folder / COVARIANCE)
    databases: dict[str, PredictDbWriter] = {}
    tissue_covariances: dict[str, CovarianceWriter] = {}
    with ExitStack() as stack:
        for package in exporter.genes(_content, with_phi=True):
            content: _Content = package.content
            gene = exporter.labels.plain_id(package.gene_id)
            name = exporter.labels.name(package.gene_id)
            kind = exporter.labels.kind(package.gene_id)
            covariance.add(gene, content.covariance)
            for at, (tissue, weights) in enumerate(zip(package.tissues, package.weights.tolist(), strict=True)):
                if tissue not in databases:
                    databases[tissue] = stack.enter_context(model_file(folder / f"{files[tissue]}.db"))
                    databases[tissue].describe(_sample_info(about, tissue))
                    tissue_covariances[tissue] = CovarianceWriter(folder / f"{files[tissue]}.txt.gz")
                rows = [
                    (site.rsid, gene, weight, site.ref_allele, site.eff_allele, site.var_id)
                    for site, weight in zip(content.sites, weights, strict=True)
                    if weight
                ]
                r2, pval, qval, _ = package.performance[at].tolist()
                note = models.validation.get(tissue)
                extra = (gene, name, len(rows), r2, pval, qval, kind, content.phi[at], package.coverage[at], note)
                databases[tissue].add(extra, rows)
                tissue_covariances[tissue].add(gene, content.tissue_covariances[at])
    for writer in (covariance, *tissue_covariances.values()):
        writer.finish()
    write_tissue_key(folder, {tissue: files[tissue] for tissue in sorted(databases)})
    if genome_note := partial_genome_note(exporter.targets.harmonised.panel):
        log.say(f"export: for --gwas_h2: {genome_note}")


def _sample_info(about: dict[str, Any], tissue: str) -> tuple[object, ...]:
    settings = json.dumps(about["settings"]) if about["settings"] else None
    facts = about["genome_build"], about["method"], about["trained_by"] or about["exported_by"], settings
    return about["n_samples"].get(tissue), None, tissue, *facts


def _content(region: RegionLd, gene: Proxied, package: Package) -> _Content:
    gene_id = plain(package.gene_id)
    sites = _sites(region, gene, package)
    covariance = np.atleast_2d(np.cov(region.dosage(gene.rows), rowvar=False))
    # Tissues often use the same SNPs, and then share one text.
    members: dict[bytes, bytes] = {}
    tissue_covariances = []
    for used in gene.weights != 0:
        key = used.tobytes()
        if key not in members:
            ids = _ctwas_ids([site for site, is_used in zip(sites, used, strict=True) if is_used])
            members[key] = covariance_member(gene_id, ids, covariance[np.ix_(used, used)])
        tissue_covariances.append(members[key])
    whole = covariance_member(gene_id, [site.rsid for site in sites], covariance)
    return _Content(sites, phi(region, gene), whole, tissue_covariances)


def _sites(region: RegionLd, gene: Proxied, package: Package) -> list[_Site]:
    names = package.sites["variant_id"].to_pylist()
    columns = region.variants.select(["file_id", "chrom", "pos", "ref", "alt"]).take(gene.rows).to_pydict()
    return [
        _Site(plain(name), ref, alt, _var_id(file_id, chrom, pos, ref, alt))
        for name, file_id, chrom, pos, ref, alt in zip(names, *columns.values(), strict=True)
    ]


def _ctwas_ids(sites: list[_Site]) -> list[str]:
    """cTWAS looks a gene's SNPs up by varID, unless one of them has an rsID."""
    if any("rs" in site.rsid for site in sites):
        return [site.rsid for site in sites]
    return [site.var_id for site in sites]


def _var_id(file_id: str, chrom: str, pos: int, ref: str, alt: str) -> str:
    """chr_pos_ref_alt. An ID of this form stays, with the genome build that it may end in."""
    key = chromosome_key(chrom)
    tail = f"_{pos}_{ref}_{alt}"
    head, found, build = file_id.partition(tail)
    if found and head in (chrom, key, f"chr{key}") and (build == "" or build.startswith("_")):
        return plain(file_id)
    return plain(f"chr{key.replace('_', '.')}{tail}")


def metaxcan_commands(exporter: Exporter, out: Path) -> str:
    where = shell_word(out)
    covariance = shell_word(out / COVARIANCE)
    if exporter.targets.has_gwas:
        gwas = shell_word(out / GWAS_FILE)
        advice = ""
    else:
        gwas = "GWAS.tsv"
        advice = " Put in your GWAS file and its column names."
    flags = f"--gwas_file {gwas} {GWAS_COLUMNS}"
    if not exporter.all_rsids:
        flags += " --keep_non_rsid"
    flags += " --throw"
    return (
        f"# S-PrediXcan in each tissue.{advice}\n"
        "# Add --gwas_N and --gwas_h2 to correct polygenic inflation. For cTWAS, export with --format ctwas.\n"
        # S-MultiXcan reads every result in its folder, and keeps an earlier one of its own.
        f"mkdir -p {RESULTS}\nrm -f {RESULTS}/*.spredixcan.csv {RESULTS}/smultixcan.tsv\n"
        f"for db in {where}/*.db; do\n"
        f'  SPrediXcan.py --model_db_path "$db" --covariance {covariance} {flags} '
        f'--output_file "{RESULTS}/$(basename "$db" .db).spredixcan.csv"\ndone\n'
        "# Then S-MultiXcan, across tissues. Its script lies beside S-PrediXcan's, but is not executable.\n"
        'python3 "$(dirname "$(command -v SPrediXcan.py)")/SMulTiXcan.py" '
        f"--models_folder {where} --models_name_pattern '(.*)\\.db$' --snp_covariance {covariance} "
        f"--metaxcan_folder {RESULTS} --metaxcan_filter '.*\\.spredixcan\\.csv$' "
        "--metaxcan_file_name_parse_pattern '()(.*)\\.spredixcan\\.csv$' "
        f"{flags} --cutoff_condition_number 30 --output {RESULTS}/smultixcan.tsv"
    )


def ctwas_commands(exporter: Exporter, out: Path) -> str:
    """In R. JSON's strings are R's too."""
    gwas = json.dumps(str(out / GWAS_FILE) if exporter.targets.has_gwas else "GWAS.tsv", ensure_ascii=False)
    folder = json.dumps(str(out), ensure_ascii=False)
    return (
        "# cTWAS, in R. Make region_info, snp_map and LD_map of your LD panel first, as its tutorial shows.\n"
        "# They must name variants as this export does. Merge regions afterwards: many genes span two of them.\n"
        "library(ctwas)\n"
        f'gwas <- read.delim({gwas}, colClasses = c(A1 = "character", A2 = "character"))\n'
        "z_snp <- preprocess_z_snp(data.frame(id = gwas$SNP, A1 = gwas$A1, A2 = gwas$A2, z = gwas$Z), snp_map)\n"
        f'weights <- do.call(c, lapply(list.files({folder}, "[.]db$", full.names = TRUE), function(db)\n'
        '  preprocess_weights(db, region_info, z_snp$id, snp_map, type = "expression", '
        'context = sub("[.]db$", "", basename(db)))))\n'
        "result <- ctwas_sumstats(z_snp, weights, region_info, LD_map, snp_map)"
    )
