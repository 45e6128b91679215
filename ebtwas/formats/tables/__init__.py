"""Delimited text: expression, covariates, lists and statistics."""
