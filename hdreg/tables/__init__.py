"""Users' frames and arrays: their rows, names, labels and values. Nothing here knows a formula."""
