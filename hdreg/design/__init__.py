"""Terms and rows to y, W and T, held with their names as a Sample."""
