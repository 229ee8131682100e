"""The ATE and the ATT of a binary treatment, whose effect may vary with the controls."""
