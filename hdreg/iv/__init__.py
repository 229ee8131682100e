"""`hdiv`: its four methods, their cautions, and its results."""
