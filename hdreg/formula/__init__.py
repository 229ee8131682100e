"""Text to terms: formulas and hypotheses. Nothing here builds a matrix."""
