"""The multi-tissue sum of single effects, and its empirical Bayes prior."""
