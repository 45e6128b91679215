"""`make verify`: whole distributions of what ebtwas reports, against the truth of simulated cohorts."""
