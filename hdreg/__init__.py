"""Regression with more controls than observations."""

__version__ = "0.1.0"
