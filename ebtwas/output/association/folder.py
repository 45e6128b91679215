"""Everything that `associate` writes for one trait."""

from pathlib import Path

from ebtwas import log
from ebtwas.association.loci.locus import Locus
from ebtwas.association.result import Association
from ebtwas.output.association.locus_plot import as_file, locus_svg
from ebtwas.output.association.page import write_page
from ebtwas.output.association.signals import signal_lines
from ebtwas.output.association.tables import write_tables

PAGE_PLOTS = 30  # More would make the page slow to open. Every locus has a file.


def write_association(association: Association, folder: Path) -> None:
    """Into an empty folder."""
    write_tables(association, folder)
    lines = signal_lines(association) if association.mapped else []
    plots: list[tuple[Locus, str]] = []
    if association.mapped:
        (folder / "loci").mkdir()
    for line in log.progress(lines, "associate", len(lines), "plots"):
        svg = locus_svg(association, line)
        (folder / "loci" / f"{line.locus.number}.svg").write_text(as_file(svg), encoding="utf-8")
        if len(plots) < PAGE_PLOTS:
            plots.append((line.locus, svg))
    write_page(folder / "report.html", association, lines, plots)
