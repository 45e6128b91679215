"""Everything that `associate` writes for one trait."""

from pathlib import Path

from ebtwas.association.result import Association
from ebtwas.output.association.locus_plot import as_file, locus_svg
from ebtwas.output.association.page import write_page
from ebtwas.output.association.tables import write_tables

PAGE_PLOTS = 30  # More would make the page slow to open. Every locus has a file.


def write_association(association: Association, folder: Path) -> None:
    """Into an empty folder."""
    write_tables(association, folder)
    plots = []
    if association.mapped:
        (folder / "loci").mkdir()
        for rank, locus in enumerate(sorted(association.mapped.loci, key=lambda locus: -locus.gene_probability)):
            svg = locus_svg(association, locus)
            (folder / "loci" / f"{locus.number}.svg").write_text(as_file(svg), encoding="utf-8")
            if rank < PAGE_PLOTS:
                plots.append((locus, svg))
    write_page(folder / "report.html", association, plots)
