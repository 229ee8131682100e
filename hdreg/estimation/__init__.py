"""A fit joined to its sample and options: what every later statistic starts from."""
