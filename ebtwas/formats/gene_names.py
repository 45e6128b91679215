"""Which names are one gene: versions of an Ensembl ID, and a symbol that stands for a single ID."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

# Only these spellings, since the fly has genes called na and nan.
NO_NAMES = ("", ".", "NA", "N/A", "#N/A", "NaN", "<NA>")
# The ID that an annotation has for a name, or else that name.
Resolver = Callable[[str], str]


def without_version(gene: str) -> str:
    """GENCODE's GRCh37 files add a second version, as in ENSG00000223972.5_2."""
    return re.sub(r"^(ENS[A-Z]*\d+)\.\d+(?:_\d\d?$)?", r"\1", gene)


def ids_by_symbol(symbols: Iterable[tuple[str, str]]) -> dict[str, str]:
    """From pairs of ID and symbol. A symbol that several genes have stands for none of them."""
    ids = defaultdict(list)
    for gene_id, symbol in symbols:
        if symbol not in NO_NAMES and not gene_id.endswith("_PAR_Y"):  # That is the same gene as the one on X.
            ids[symbol].append(gene_id)
    return {symbol: max(found) for symbol, found in ids.items() if len(set(map(without_version, found))) == 1}


def one_name_each(sources: Sequence[Collection[str]], resolve: Resolver = str) -> Mapping[str, str]:
    """For each name of several files, the one that its gene goes by: an ID before a symbol, and the latest version.

    Names that one file lists side by side are told apart by its maker, and so stay apart.
    """
    keys = {name: without_version(resolve(name)) for name in set().union(*sources)}
    kept_apart = set()
    for names in sources:
        counts = Counter(keys[name] for name in set(names))
        kept_apart |= {key for key, count in counts.items() if count > 1}
    spellings = defaultdict(list)
    for name, key in keys.items():
        spellings[key].append(name)

    def rank(name: str) -> tuple[bool, int, str]:
        return without_version(name) == keys[name], len(name), name

    return {name: name if key in kept_apart else max(spellings[key], key=rank) for name, key in keys.items()}


def find_genes(names: Iterable[str], genes: Sequence[str], resolve: Resolver = str) -> dict[str, list[str]]:
    """For each name that a user gives, the genes that it stands for: itself, or else all of its other spellings."""
    exact = set(genes)
    by_key = defaultdict(list)
    for gene in genes:
        by_key[without_version(resolve(gene))].append(gene)
    return {name: [name] if name in exact else by_key.get(without_version(resolve(name)), []) for name in names}


def spelt_as(names: Sequence[str], genes: Sequence[str]) -> dict[str, str]:
    """For the names of one file, the single gene of another that each stands for, where it has a name of its own."""
    found = {name: spellings[0] for name, spellings in find_genes(names, genes).items() if len(spellings) == 1}
    taken = set(names)
    return {name: gene for name, gene in found.items() if gene not in taken}
