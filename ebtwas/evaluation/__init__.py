"""Apply weights to people: predicted expression, and sample mix-ups."""
