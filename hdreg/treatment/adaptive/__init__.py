"""The adaptive effect: free the few strong confounders, and average over the many weak ones."""
