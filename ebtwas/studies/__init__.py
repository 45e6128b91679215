"""Simulated cohorts and the experiments of the paper."""
