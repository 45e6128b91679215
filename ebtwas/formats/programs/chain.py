"""UCSC chain files, through the liftover package."""

import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.errors import InputError
from ebtwas.formats.chromosomes import chromosome_key, match_chromosomes
from ebtwas.formats.files import first_bytes, local, read_lines

BASES = pa.array(list("ACGT"))
COMPLEMENTS = pa.array(list("TGCA"))


class Chain:
    def __init__(self, path: Path) -> None:
        from liftover import ChainFile

        first_bytes(path)  # This refuses a file that is missing or unreadable.
        try:
            try:
                self._chain = ChainFile(str(local(path)), one_based=True)
            except ValueError:
                with tempfile.NamedTemporaryFile("w", suffix=".chain") as copy:
                    copy.writelines(_without_empty_blocks(path))
                    copy.flush()
                    self._chain = ChainFile(copy.name, one_based=True)
            self._names = {chromosome_key(name): name for name in self._chain.keys()}  # noqa: SIM118
        except (ValueError, RuntimeError) as error:
            raise InputError(
                f"{path} is not a chain file ({str(error)[:80]}). Give one from UCSC or Ensembl."
            ) from None

    def lift(self, sites: pa.Table, counts: Counter[str]) -> pa.Table:
        """Sites without a position pass. Those without one place in the new build are dropped."""
        chrom = sites["chrom"].to_pylist()
        pos = sites["pos"].to_numpy().copy()
        keys = {name: chromosome_key(name) for name in set(chrom)}
        matched = match_chromosomes(keys.values(), self._names)
        targets = {name: self._chain[self._names[matched[key]]] for name, key in keys.items() if key in matched}
        keep = np.ones(len(pos), bool)
        reverse = np.zeros(len(pos), bool)
        for row, (name, old_pos) in enumerate(zip(chrom, pos.tolist(), strict=True)):
            places = targets[name][old_pos] if old_pos and name in targets else []
            if len(places) == 1:
                chrom[row], pos[row], strand = places[0]
                reverse[row] = strand == "-"
            elif old_pos:
                keep[row] = False
        counts["rows dropped: the chain gives them no single position"] += int((~keep).sum())
        lifted = {"chrom": pa.array(chrom, pa.string()), "pos": pa.array(pos)}
        for allele in ("ref", "alt"):
            other_strand = COMPLEMENTS.take(pc.index_in(sites[allele], BASES))
            lifted[allele] = pc.if_else(reverse, other_strand, sites[allele])
        # On the other strand an indel is anchored at its other end, which needs the genome's sequence.
        has_alleles = pc.and_(pc.is_valid(lifted["ref"]), pc.is_valid(lifted["alt"])).to_numpy()
        counts["rows dropped: indels that the chain turns round"] += int((~has_alleles).sum())
        columns = {name: lifted.get(name, sites[name]) for name in sites.column_names}
        return pa.table(columns).filter(keep & has_alleles)


def _without_empty_blocks(path: Path) -> list[str]:
    """The lines of a chain file. UCSC's tools write blocks of size 0 between two gaps, which liftover refuses."""
    rows: list[list[str]] = []
    for _, line in read_lines(path):
        cells = line.split()
        if len(cells) == 3 and cells[0] == "0" and rows and len(rows[-1]) == 3:
            rows[-1][1:] = [str(int(before) + int(gap)) for before, gap in zip(rows[-1][1:], cells[1:], strict=True)]
        else:
            rows.append(cells)
    return [("\t" if len(cells) == 3 else " ").join(cells) + "\n" for cells in rows]
