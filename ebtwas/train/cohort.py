"""A run's training data, of either kind. A worker builds it once."""

from ebtwas.store.run import Run
from ebtwas.train.donor_cohort import DonorCohort
from ebtwas.train.summary_cohort import SummaryCohort

_LAST: list[DonorCohort | SummaryCohort] = []


def cohort_of(run: Run) -> DonorCohort | SummaryCohort:
    if not _LAST or _LAST[0].run != run:
        _LAST[:] = [SummaryCohort(run) if run.is_summary else DonorCohort(run)]
    return _LAST[0]
