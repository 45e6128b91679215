"""What a column of statistics can be for, and the names that say so in any file.

Names are labels: without case or punctuation, so that `P-value` and `p_value` are one. The first that a header has is
taken. A name whose meaning depends on the program belongs in `layouts`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from ebtwas.errors import InputError


@dataclass(frozen=True)
class Role:
    content: str  # what the column holds, in words
    labels: tuple[str, ...]
    option: str = ""  # the user can name the column with --OPTION-column
    eqtl_only: bool = False


def _role(content: str, labels: str, option: str = "", *, eqtl_only: bool = False) -> Role:
    return Role(content, tuple(labels.split()), option, eqtl_only)


ROLES = {
    "gene": _role("gene", "moleculartraitid geneid gene genes phenotypeid pheid", "gene", eqtl_only=True),
    "probe": _role("probe, for a row without a gene", "probe probeid", eqtl_only=True),
    "tissue": _role("tissue", "tissue", "tissue", eqtl_only=True),
    "id": _role(
        "variant ID", "rsid rsids snp markername markerid id snpid variantid rs variant marker snps varid locus", "snp"
    ),
    "chrom": _role("chromosome", "snpchr varchr chromosome chrom chr chrname contig", "chrom"),
    # BOLT-LMM's GENPOS is in morgans and REGENIE's in bases, so it comes last.
    "pos": _role("position", "snppos varfrom basepairlocation variantpos pos position bp ps bpos genpos", "pos"),
    "place": _role("position, as a part of an ID", ""),
    "effect": _role(
        "effect allele",
        "effectallele ea effallele testedallele assessedallele codedallele countedallele",
        "effect-allele",
    ),
    "other": _role(
        "other allele", "otherallele noneffectallele noneffallele noncodedallele nea oa omitted", "other-allele"
    ),
    "ref": _role("reference allele", "ref refallele referenceallele"),
    "alt": _role("alternative allele", "alt altallele alternateallele alternativeallele"),
    "first": _role("first of the two alleles", ""),
    "second": _role("second of the two alleles", ""),
    "pair": _role("two alleles", ""),
    "z": _role("z-score", "z zscore gczscore zstat", "z"),
    "beta": _role("effect, or log odds ratio", "beta slope effect b logor logodds effectsize stdbeta", "beta"),
    "odds": _role("odds ratio", "or oddsratio hazardratio hr", "or"),
    "se": _role("standard error of the effect", "se slopese standarderror stderr sebeta logorse stderrlogor", "se"),
    "p": _role("p-value", "nompval pvalnominal p pvalue pval gcpvalue pboltlmminf pboltlmm pwald", "p"),
    "log10p": _role(
        "-log10 of p", "log10p mlogp neglog10pvalue neglog10pval neglog10p mlog10p log10pvalue logp", "log10p"
    ),
    "sign": _role("sign of the effect", "overall sign", "sign"),
    "r2": _role("squared correlation", "rsquared", eqtl_only=True),
    "test": _role("kind of test", "test"),
    "trait": _role("trait", "trait phenotype pheno phenocode"),
    "n": _role(
        "sample size",
        "n obsct ntotal totaln totalsamplesize samplesize nsamples nrsamples ncompletesamples nobs nanalyzed "
        "numsamples nsum",
        "n",
    ),
    "cases": _role("number of cases", "ncase ncases ncas nca numcases"),
    "controls": _role("number of controls", "nctrl nctrls ncontrol ncontrols ncon nco numcontrols"),
    "weight": _role("sample size, as METAL's weight", "weight"),
    "neff": _role("effective sample size", "neff neffective effectiven neffhalf neffdiv2"),
    "an": _role("number of alleles", "an"),
    "ac": _role("number of ALT alleles", "ac", eqtl_only=True),
    "count": _role("number of minor alleles", "macount", eqtl_only=True),
    "af": _role("effect allele's frequency", "effectallelefrequency eaf effectallelefreq effectaf", "frequency"),
    "af_allele": _role("allele that the frequency is of", ""),
    "some_af": _role("frequency of an allele that it does not name", ""),
    "maf": _role("minor allele frequency", "maf minoraf"),
    "distance": _role("distance from the TSS", "tssdistance startdistance", eqtl_only=True),
    "tss": _role("gene's start", "phefrom", eqtl_only=True),
    "end": _role("gene's end", "pheto", eqtl_only=True),
    "strand": _role("gene's strand", "phestrd", eqtl_only=True),
    "centre": _role("gene's centre", "genepos probebp", eqtl_only=True),
}
# A GWAS is often matched by rsID. eQTL files repeat a row for each rsID, and their own ID has the alleles.
EQTL_ID_LABELS = ("variantid", "variant", "snp", "snps", "snpid", "varid", "rsid", "marker", "id")
NAMEABLE = tuple(name for name, role in ROLES.items() if role.option)


def flag(role: str) -> str:
    return f"--{ROLES[role].option}-column"


def setting(role: str) -> str:
    """The name under which a run keeps that flag."""
    return f"{keyword(role)}_column"


def keyword(role: str) -> str:
    """That flag in the Python call's `columns`."""
    return ROLES[role].option.replace("-", "_")


def roles_of(columns: Mapping[str, str]) -> dict[str, str]:
    """The same columns of a GWAS by role, in place of by keyword."""
    roles = {keyword(role): role for role in NAMEABLE if not ROLES[role].eqtl_only}
    for name in columns.keys() - roles.keys():
        raise InputError(f"'{name}' is no kind of column. Choose from: {', '.join(roles)}.")
    return {roles[name]: column for name, column in columns.items()}
