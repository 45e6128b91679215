"""The sample map that would mend the mix-ups that were found."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path

from ebtwas import log
from ebtwas.evaluation.mixups import Mixup
from ebtwas.formats.files import digest
from ebtwas.formats.outputs import is_free
from ebtwas.formats.tables.sample_map import DROP, MapRow, read_sample_map, write_sample_map
from ebtwas.store.run import Run


def write_relabelling(run: Run, found: Sequence[Mixup], report: Path) -> Path | None:
    """Beside the report. It holds the run's own map too, and so takes its place."""
    earlier: list[MapRow] = []
    if run.settings.sample_map:
        own = Path(run.settings.sample_map)
        if not own.is_file() or digest(own) != run.files[str(own)]:
            log.warn(f"no sample map is written: it must extend {own}, which is missing or has changed.")
            return None
        record = run.record("expression")
        earlier = read_sample_map(own, [tissue["name"] for tissue in record["tissues"]], set(record["donors"]))
    new = _relabelled(run, found, earlier)
    replaced = {(row.sample, row.tissue) for row in new}
    inputs = {Path(path).resolve() for path in run.files}
    paths = (report.with_name(f"{report.stem}.sample-map{'' if at == 1 else f'-{at}'}.tsv") for at in count(1))
    path = next(path for path in paths if path.resolve() not in inputs and is_free(path))
    write_sample_map(path, new + [row for row in earlier if (row.sample, row.tissue) not in replaced])
    log.say(f"report: {path} would mend the mix-ups. Check it, and give it to `ebtwas run` as --sample-map.")
    return path


def _relabelled(run: Run, found: Sequence[Mixup], earlier: Sequence[MapRow]) -> list[MapRow]:
    """A sample is dropped if it fits nobody, or a donor who has a better claim to another sample of that tissue."""
    tissues = {tissue["name"]: tissue for tissue in run.record("expression")["tissues"]}
    moved = {(mixup.tissue, mixup.sample) for mixup in found}
    claimed = set()
    rows = []
    for mixup in sorted(found, key=lambda mixup: -mixup.log_odds):
        claim = mixup.tissue, mixup.donor
        keeps_own = mixup.donor_has_sample and claim not in moved
        donor = DROP if not mixup.donor or keeps_own or claim in claimed else mixup.donor
        claimed.add(claim)
        recorded = tissues[mixup.tissue].get("sample_names")
        if recorded is not None:
            samples = [recorded.get(mixup.sample, mixup.sample)]
        else:  # An earlier release recorded no names. Of the donor's samples, only that of this tissue will match.
            samples = [row.sample for row in earlier if row.donor == mixup.sample] or [mixup.sample]
        rows += [MapRow(sample, donor, mixup.tissue) for sample in samples]
    return sorted(rows, key=lambda row: (row.tissue, row.sample))
