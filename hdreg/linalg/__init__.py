"""From y, W and T to P, A and beta. Arrays only: nothing here knows a name or a frame."""
