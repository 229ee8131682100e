"""From W and T to a `Factorization`. Arrays only: nothing here knows a name or a frame."""
