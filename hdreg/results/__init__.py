"""`HDOLSResults`: labels, laziness and the summary. The statistics are computed elsewhere."""
