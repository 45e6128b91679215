"""A paragraph on a run's methods, for its user's paper, and what it should cite."""

from collections.abc import Mapping
from typing import Any

from ebtwas.errors import counted
from ebtwas.prepare.donors import IGNORED
from ebtwas.prepare.expression import FACTORS
from ebtwas.settings import Settings
from ebtwas.stats.methods import METHODS
from ebtwas.store.parquet import stamps
from ebtwas.store.run import Run

PAPER = "Chakraborty and Xue, Empirical Bayes data integration for multi-response regression"
# By method: what it does, and whose idea it is, beyond the paper's.
DESCRIPTIONS = {
    "finemap": (
        "Bayesian fine-mapping of the whole window, as a sum of single effects and a polygenic background, under a "
        "prior that was learned across genes",
        "Wang, Sarkar, Carbonetto and Stephens (2020), for the sum of single effects",
    ),
    "finemap-alone": (
        "Bayesian fine-mapping of the whole window in each tissue by itself, as a sum of single effects",
        "Wang, Sarkar, Carbonetto and Stephens (2020), for the sum of single effects",
    ),
    "ols": ("least squares in each tissue", ""),
    "ls": ("least squares with empirical Bayes linear shrinkage", ""),
    "ls-r": ("least squares with linear shrinkage as in the authors' R code", ""),
    "uls": ("least squares with linear shrinkage at the bandwidth of least estimated risk", ""),
    "lls": ("least squares with a mixture of linear shrinkage rules", ""),
    "utmost": ("a lasso within tissues and a group lasso across them", "Hu et al. (2019), for UTMOST"),
    "isa": ("low-rank denoising of the least-squares effects", "Josse and Wager (2016), for the stable autoencoder"),
    "mash": ("a mixture prior on the least-squares effects", "Urbut et al. (2019), for mash"),
    "enet": ("an elastic net in each tissue", "Gamazon et al. (2015), for PrediXcan's elastic net"),
}


def methods_text(run: Run, method: str, n_genes: int) -> dict[str, Any]:
    """`n_genes` have weights by this method."""
    settings = run.settings
    facts = run.facts("expression") or {}
    description, source = DESCRIPTIONS[method]
    sentences = [
        f"We trained models of cis-regulated expression with ebtwas {stamps(run.output('weights'))['version']}"
        f"{_data(run, facts)}.",
        _expression(settings, facts) if not run.is_summary else "",
        _variants(settings),
        _selection(settings) if not METHODS[method].whole_window else "",
        f"Weights were fitted by {description} (method {method}), which gave models for {counted(n_genes, 'gene')}.",
        "They also borrowed from external models." if "transfer" in run.steps("fit", [method]) else "",
    ]
    if run.has("scores") and method in settings.scored_methods:
        families = ", with each family in one fold" if settings.group_relatives else ""
        sentences.append(f"We scored them by {settings.folds}-fold cross-validation ({run.validation}){families}.")
    sources = [PAPER, source, "Robinson and Oshlack (2010), for TMM" if settings.counts else ""]
    return {"paragraph": " ".join(filter(None, sentences)), "sources": list(filter(None, sources))}


def _span(values: list[int]) -> str:
    return f"{min(values):,}" if min(values) == max(values) else f"{min(values):,} to {max(values):,}"


def _data(run: Run, facts: Mapping[str, Any]) -> str:
    if not facts:
        return ""
    sizes = [round(tissue["n_donors"]) for tissue in facts["tissues"]]
    study = f"{counted(len(sizes), 'tissue')} with {_span(sizes)} donors{' each' * (len(sizes) > 1)}"
    if run.is_summary:
        return f", from the summary statistics of {study}, and the LD of {facts['panel']['n_donors']:,} people"
    return f", in {study}"


def _expression(settings: Settings, facts: Mapping[str, Any]) -> str:
    steps = []
    if settings.counts:
        steps.append("filtered to genes with 6 reads in a fifth of the samples, scaled by TMM")
    if settings.counts or settings.inverse_normal:
        steps.append("rank-normalised")
    counts = [tissue["n_covariates"] - tissue["counts"].get(IGNORED, 0) for tissue in facts.get("tissues", ())]
    if any(counts):
        added = [f"{settings.genotype_pcs} genotype PCs"] * bool(settings.genotype_pcs)
        if any(factors := [tissue["counts"].get(FACTORS, 0) for tissue in facts["tissues"]]):
            added.append(f"{_span(factors)} PCs of expression")
        among = f", among them {' and '.join(added)}" if added else ""
        steps.append(f"adjusted for {_span(counts)} covariates{among}")
    return f"Expression was {_listed(steps)}." if steps else ""


def _variants(settings: Settings) -> str:
    rules = [f"had a minor allele frequency of at least {settings.maf:g}"]
    if settings.gene_snps:
        rules.append("were on our list for the gene")
    else:
        rules.append(f"lay within {settings.window / 1000:,g} kb of the TSS, or of the interval given for the gene")
    optional = {
        f"had an imputation r2 of at least {settings.min_imputation_r2}": settings.min_imputation_r2,
        "were on a given list": settings.snp_list,
        "were no indels": settings.drop_indels,
        "were no A/T or C/G SNPs": settings.drop_ambiguous,
        f"were left after pruning at an r2 of {settings.prune_r2:g}": settings.prune,
    }
    return f"We used the variants that {_listed(rules + [rule for rule, is_used in optional.items() if is_used])}."


def _selection(settings: Settings) -> str:
    if settings.gene_snps or settings.selection == "window":
        return ""
    rule = "stepwise" if settings.selection == "stepwise" else f"by Stouffer's test at p < {settings.stouffer_p:g}"
    return f"Up to {settings.max_snps} SNPs a gene were selected {rule}."


def _listed(parts: list[str]) -> str:
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])}, and {parts[-1]}"
