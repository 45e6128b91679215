"""A panel's regions, and the LD within them."""
