"""Instrumental-variable estimators on arrays. Each yields an `Answer`."""
