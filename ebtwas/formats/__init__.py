"""One module per foreign format, read or written."""
