"""`hdsynth`: what treated units of a panel would have shown without the treatment."""
