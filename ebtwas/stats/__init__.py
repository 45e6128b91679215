"""Arrays in, arrays out. Tissues index the first axis unless a docstring says otherwise."""
