"""What else follows from a fit. Each statistic has its mathematics and its result here."""
