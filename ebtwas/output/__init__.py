"""Write results out: exports, tables, pages and plots."""
