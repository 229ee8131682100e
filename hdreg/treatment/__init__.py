"""`effect()`, `effects()` and `debiased()`: their mathematics, cautions and results."""
