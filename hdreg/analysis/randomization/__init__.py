"""`ritest()`: the randomization test of a constant effect."""
