"""Small numerical tools on plain arrays: products, rounding, rank and groups of rows."""
