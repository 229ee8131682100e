"""Forecasts of each period from the earlier ones, equal to refits and mostly without them."""
