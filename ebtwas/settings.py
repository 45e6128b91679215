"""Every setting, once: its default, range, help text and the stage that it affects."""

import difflib
import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import Field, asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from ebtwas import limits
from ebtwas.errors import InputError, Problems
from ebtwas.formats.statistics.roles import ROLES
from ebtwas.stats.methods import METHODS

PRESETS: dict[str, dict[str, Any]] = {
    "stepwise": {},
    "paper": {"prune": True, "selection": "stouffer"},
    "finemap": {"methods": ("finemap",)},
}
PRESET_HELP = {
    "stepwise": "A few SNPs a gene by stepwise selection, then ls and ols. Quick.",
    "paper": "LD pruning and Stouffer selection, then ls and ols, as in the paper.",
    "finemap": "Method finemap on every cis-SNP. The best weights, and the slowest.",
}
METHOD_NAMES = tuple(METHODS)
FUSION_WINDOW = 500_000  # as in FUSION's published models
# Of a model that is moved to a GWAS's variants. A lower bound tests more models, but less like the trained ones.
MIN_COVERAGE = 0.3
KIND_WORDS = {bool: "true or false", int: "a whole number", float: "a number", tuple: "a list of names"}


def _setting(default: Any, kind: type, stage: str, text: str, **rules: Any) -> Any:
    return field(default=default, metadata={"kind": kind, "stage": stage, "help": text, **rules})


def _column(role: str) -> Any:
    return _setting(None, str, "expression", column_help(role), reads_statistics=True)


def column_help(role: str) -> str:
    return f"The statistics' column with the {ROLES[role].content}."


@dataclass(frozen=True)
class Settings:
    """Stage `model` stands for both `fit` and `cv`. Paths are kept as absolute strings."""

    preset: str = _setting("stepwise", str, "run", "A bundle of settings.", choices=tuple(PRESETS))
    cv: bool = _setting(True, bool, "run", "Cross-validate.")

    dosage_field: str = _setting(
        "auto",
        str,
        "genotypes",
        "VCF field to read; auto takes dosages where a record has them.",
        choices=("auto", "GT"),
    )
    min_imputation_r2: float | None = _setting(
        None, float, "genotypes", "Drop variants imputed less well.", range=(0, 1)
    )
    sample_map: str | None = _setting(None, Path, "expression", "Table of sample, donor and, if wanted, tissue.")
    annotation: str | None = _setting(None, Path, "expression", "GTF, BED or table: gene positions and symbols.")
    tissue_name: str | None = _setting(None, str, "expression", "A name for the only tissue, in place of its file's.")
    sample_sizes: str | None = _setting(None, Path, "expression", "Table of tissue and n, for --summary.")
    inverse_normal: bool = _setting(False, bool, "expression", "Rank-normalise each gene in each tissue.")
    counts: bool = _setting(False, bool, "expression", "Filter read counts, scale them by TMM, and rank-normalise.")
    hidden_factors: str | None = _setting(None, str, "expression", "Expression PCs to add as covariates: auto or N.")
    genotype_pcs: int | None = _setting(None, int, "expression", "Genotype PCs to add as covariates.", range=(0, 100))
    min_donors: int = _setting(1, int, "expression", "Drop tissues with fewer donors.", range=(1, limits.DONORS))

    maf: float = _setting(0.05, float, "filter", "Least minor allele frequency.", range=(0, 0.5))
    snp_list: str | None = _setting(None, Path, "filter", "Keep only these variants (a list, a .bim or a VCF).")
    rsid_map: str | None = _setting(None, Path, "filter", "Positions of the rsIDs in --snp-list and --borrow.")
    drop_indels: bool = _setting(False, bool, "filter", "Keep single-base variants only.")
    drop_ambiguous: bool = _setting(False, bool, "filter", "Drop A/T and C/G SNPs.")
    keep_failed: bool = _setting(False, bool, "filter", "Keep records whose FILTER is neither PASS nor '.'.")
    prune: bool = _setting(False, bool, "filter", "Prune by LD, as PLINK 1.9 does.")
    prune_window: int = _setting(50, int, "filter", "Variants in a pruning window.", range=(2, 100_000))
    prune_step: int = _setting(5, int, "filter", "Variants between pruning windows.", range=(1, 100_000))
    prune_r2: float = _setting(0.2, float, "filter", "Prune pairs above this r-squared.", range=(0, 1))

    window: int = _setting(1_000_000, int, "plan", "Bases on each side of the TSS.", range=(0, 10**9))
    selection: str = _setting(
        "stepwise", str, "assign", "How SNPs are chosen.", choices=("stepwise", "stouffer", "window")
    )
    gene_snps: str | None = _setting(None, Path, "plan", "Table of gene and variant ID; replaces selection.")
    genes: str | None = _setting(None, Path, "plan", "Fit only the genes in this list.")
    stouffer_p: float = _setting(1e-6, float, "assign", "Two-sided p of Stouffer selection.", range=(1e-300, 1))
    min_snps: int = _setting(1, int, "assign", "Skip genes with fewer chosen SNPs.", range=(1, 500))
    max_snps: int = _setting(20, int, "assign", "Most SNPs that selection keeps.", range=(1, 500))
    skip_excess: bool = _setting(False, bool, "assign", "Skip genes where more than --max-snps pass.")

    methods: tuple[str, ...] = _setting(
        ("ls", "ols"), tuple, "fit", "Repeat for several; the first is exported.", choices=METHOD_NAMES, flag="method"
    )
    heritability: bool = _setting(False, bool, "fit", "Estimate cis-heritability, as is always done beside finemap.")
    pooled_variance: bool = _setting(False, bool, "model", "One noise variance for all tissues, as in the paper.")
    tissue_similarity: str | None = _setting(None, Path, "model", "Tissue-by-tissue matrix, for ls, uls and ls-r.")
    components: int | None = _setting(None, int, "model", "K of lls; else chosen on validation data.", range=(1, 20))
    inner_folds: int | None = _setting(None, int, "model", "Folds that tune enet, utmost and lls.", range=(1, 100))
    max_weights: int = _setting(200, int, "model", "Most SNPs in a finemap model.", range=(1, 1000))
    seed: int = _setting(0, int, "model", "Seed of folds and samplers.", range=(0, 2**32 - 1))

    cv_methods: tuple[str, ...] = _setting(
        (), tuple, "cv", "Methods to score, if not those fitted.", choices=METHOD_NAMES, flag="cv_method"
    )
    folds: int = _setting(10, int, "cv", "Number of folds.", range=(2, 100))
    folds_by: str = _setting(
        "donor",
        str,
        "cv",
        "Hold out whole donors, or split each tissue as the paper does.",
        choices=("donor", "tissue"),
    )
    folds_file: str | None = _setting(None, Path, "cv", "Table of donor and fold, in place of random folds.")
    group_relatives: bool = _setting(False, bool, "cv", "Keep duplicates and close relatives in one fold.")
    select_once: bool = _setting(False, bool, "cv", "Reuse the SNPs chosen on all donors, as the paper does.")

    gene_column: str | None = _column("gene")
    tissue_column: str | None = _column("tissue")
    snp_column: str | None = _column("id")
    chrom_column: str | None = _column("chrom")
    pos_column: str | None = _column("pos")
    effect_allele_column: str | None = _column("effect")
    other_allele_column: str | None = _column("other")
    z_column: str | None = _column("z")
    beta_column: str | None = _column("beta")
    or_column: str | None = _column("odds")
    se_column: str | None = _column("se")
    p_column: str | None = _column("p")
    log10p_column: str | None = _column("log10p")
    sign_column: str | None = _column("sign")
    n_column: str | None = _column("n")
    frequency_column: str | None = _column("af")
    ignore_frequencies: bool = _setting(
        False, bool, "expression", "Do not check the statistics' alleles by frequency.", reads_statistics=True
    )
    ref_last: bool = _setting(False, bool, "genotypes", "In a BGEN the last allele is REF, not the first.")
    borrow: tuple[str, ...] = _setting(
        (), tuple, "outside", "Models trained on other donors, for finemap to borrow from. Repeat it.", paths=True
    )

    @property
    def scored_methods(self) -> tuple[str, ...]:
        return self.cv_methods or self.methods


FIELDS: dict[str, Field[Any]] = {entry.name: entry for entry in fields(Settings)}
READING = tuple(name for name, entry in FIELDS.items() if "reads_statistics" in entry.metadata)


def names_for(*stages: str) -> tuple[str, ...]:
    return tuple(name for name, entry in FIELDS.items() if entry.metadata["stage"] in stages)


def can_unset(name: str) -> bool:
    """Such a setting is unset by the value False: `--no-NAME`, or `NAME = false` in a config file."""
    return FIELDS[name].default in (None, ())


def flag_of(name: str) -> str:
    return "--" + FIELDS[name].metadata.get("flag", name).replace("_", "-")


def resolve(flags: Mapping[str, Any], config: Path | None = None, stored: Settings | None = None) -> Settings:
    """Flags override the config file, which overrides the run's stored settings or else the preset."""
    problems = Problems()
    values = _checked(_read_config(config), problems, config) if config else {}
    given = {name: value for name, value in flags.items() if value is not None}
    values |= _checked(given, problems, None)
    problems.raise_any()
    if stored and values.get("preset", stored.preset) != stored.preset:
        raise InputError(f"{config}: the run has preset {stored.preset}. To change it, use `ebtwas run` or `ingest`.")
    if stored and values.get("methods", stored.methods) != stored.methods:
        values.setdefault("cv_methods", ())  # New methods are what the next `cv` should score.
    if values.get("borrow") and not stored:
        values.setdefault("preset", "finemap")  # No other borrows.
    base = stored or Settings(**PRESETS[values.get("preset", "stepwise")])
    settings = replace(base, **values)
    _require_consistent(settings)
    return settings


def _require_consistent(settings: Settings) -> None:
    for smaller, larger in (("min_snps", "max_snps"), ("prune_step", "prune_window")):
        if getattr(settings, smaller) > getattr(settings, larger):
            raise InputError(f"{flag_of(smaller)} exceeds {flag_of(larger)}. Lower the first or raise the second.")
    if settings.hidden_factors not in (None, "auto") and not re.fullmatch(r"\d{1,3}", settings.hidden_factors or ""):
        raise InputError(f"--hidden-factors is '{settings.hidden_factors}'. Give auto, or a whole number below 1,000.")
    fold_choices = [bool(settings.folds_file), settings.group_relatives, settings.folds_by != "donor"]
    if fold_choices.count(True) > 1:
        raise InputError("--folds-file, --group-relatives and --folds-by tissue each decide the folds. Keep one.")


def as_toml(settings: Settings) -> str:
    """A config file that resolves to these settings. JSON's strings, numbers and lists are TOML's too."""
    values = {name: value for name, value in asdict(settings).items() if value not in (None, ())}
    return "".join(f"{name} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in values.items())


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(known)}."


def _read_config(path: Path) -> dict[str, Any]:
    from ebtwas.formats.files import read_lines

    try:
        document = tomllib.loads("\n".join(line for _, line in read_lines(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}. Write lines such as `maf = 0.05`.") from None
    entries: list[tuple[str, Any]] = []
    for key, value in document.items():
        if isinstance(value, dict):  # Sections only group keys for the reader.
            entries += value.items()
        else:
            entries.append((key, value))
    values: dict[str, Any] = {}
    for key, value in entries:
        name = "methods" if key == "method" else key.replace("-", "_")
        if name in values:
            raise InputError(f"{path}: '{key}' is set twice. Keep one.")
        values[name] = value
    return values


def _checked(values: Mapping[str, Any], problems: Problems, config: Path | None) -> dict[str, Any]:
    folder = config.parent if config else Path()  # Relative paths start here.
    checked = {}
    for name, value in values.items():
        with problems.collect():
            if name not in FIELDS:
                raise InputError(f"{config}: unknown key '{name}'. {suggestion(name, FIELDS)}")
            place = f"{config}: {name}" if config else flag_of(name)
            if value is False and can_unset(name):
                checked[name] = FIELDS[name].default
            else:
                checked[name] = _convert(value, FIELDS[name].metadata, place, folder)
    return checked


def _convert(value: Any, rules: Mapping[str, Any], place: str, folder: Path) -> Any:
    kind = rules["kind"]
    if kind is Path and isinstance(value, str | Path):
        return _absolute(folder, value)
    if "paths" in rules and isinstance(value, str | list | tuple):  # A comma in a path separates nothing.
        paths = [value] if isinstance(value, str) else value
        return tuple(dict.fromkeys(_absolute(folder, str(path)) for path in paths))
    value = _coerced(value, rules)
    if type(value) is not kind:
        raise InputError(f"{place} is {value!r}. Give {KIND_WORDS.get(kind, 'text in quotes')}.")
    if "range" in rules:
        least, most = rules["range"]
        if not least <= value <= most:
            raise InputError(f"{place} is {value}, out of range. Give a value from {least} to {most}.")
    if "choices" in rules:
        words = value if kind is tuple else [value]
        for word in words:
            if word not in rules["choices"]:
                raise InputError(f"{place}: unknown value '{word}'. {suggestion(word, rules['choices'])}")
    return value


def _absolute(folder: Path, path: str | Path) -> str:
    return str((folder / Path(path).expanduser()).absolute())


def _coerced(value: Any, rules: Mapping[str, Any]) -> Any:
    """The value as the setting's kind, where that loses nothing. Types must match exactly, since a bool is an int."""
    kind = rules["kind"]
    if kind is tuple and isinstance(value, str | list | tuple) and value:
        entries = [value] if isinstance(value, str) else value
        names = [name.strip() for entry in entries for name in str(entry).split(",")]
        return tuple(dict.fromkeys(names))
    if kind is str and type(value) is int and "choices" not in rules:
        return str(value)
    if kind is float and type(value) is int:
        return float(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    return value
