"""The tables, pages and plots of `associate`."""
