"""Distributions, their joint distribution, and estimates of them from data."""
