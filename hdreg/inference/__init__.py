"""Statistics as functions of a factorization. Arrays in, arrays out, no labels."""
