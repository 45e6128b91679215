"""Mix a scenario's samples up, and check who is named, and that the written map mends them."""

from collections.abc import Iterator

import numpy as np

from ebtwas.evaluation.mixups import mixups
from ebtwas.output.report.relabelling import write_relabelling
from ebtwas.prepare.check import Inputs
from ebtwas.studies.verify.checks import Check, Failures
from ebtwas.studies.verify.models import train
from ebtwas.studies.verify.world import World

FAULTY_SHARE = 0.03  # of a tissue's samples have each of the three faults
INNOCENT_SHARE = 0.02  # of the reports
MISSED_SHARE = 0.25  # of the faulty samples


def check_mixups(world: World, jobs: int, **flags: object) -> Iterator[Check]:
    truth = _mix_up(world)
    inputs = Inputs([world.folder / "genotypes.vcf.gz"], [world.folder / "expression"])
    run = train(world, "run", inputs, jobs, methods=["ls"], **flags)
    found, _ = mixups(run)
    innocent = [mixup for mixup in found if mixup.donor not in ("", truth.get((mixup.tissue, mixup.sample)))]
    yield Failures("reports that name an innocent donor", len(innocent), len(found), INNOCENT_SHARE)
    reported = {(mixup.tissue, mixup.sample) for mixup in found}
    yield Failures("reports of a sound sample", len(reported - set(truth)), len(found), INNOCENT_SHARE)
    yield Failures("faulty samples that are missed", len(set(truth) - reported), len(truth), MISSED_SHARE)
    sample_map = write_relabelling(run, found, world.folder / "report.html")
    left, _ = mixups(train(world, "mended", inputs, jobs, methods=["ls"], sample_map=sample_map, **flags))
    yield Failures(
        "samples that fit another donor after relabelling",
        sum(bool(mixup.donor) for mixup in left),
        len(found),
        INNOCENT_SHARE,
    )


def _mix_up(world: World) -> dict[tuple[str, str], str]:
    """Return the true donor of each faulty sample, by its tissue and label.

    Some samples are swapped. Others are from people who have no expression under their own name, and half of those
    have no genotypes either.
    """
    n_donors = world.scenario.donors
    shuffled = world.rng.permutation(n_donors)
    n_hidden = round(2 * FAULTY_SHARE * n_donors)
    hidden = set(world.people[shuffled[:n_hidden]])
    world.write_genotypes("genotypes.vcf.gz", np.sort(shuffled[n_hidden // 2 :]))
    truth: dict[tuple[str, str], str] = {}
    for tissue in world.tissues:
        values = world.expression(tissue)
        strays = [name for name in values.columns if name in hidden]
        labels = world.rng.permutation([name for name in values.columns[4:] if name not in hidden]).tolist()
        swapped = labels[: 2 * round(FAULTY_SHARE * len(labels) / 2)]
        true_donors = dict(zip(labels, swapped[::-1] + strays, strict=False))
        mixed = values.assign(**{label: values[donor] for label, donor in true_donors.items()})
        world.write_expression(tissue, mixed.drop(columns=strays))
        truth |= {(tissue, label): donor for label, donor in true_donors.items()}
    return truth
