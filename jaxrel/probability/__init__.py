"""Distributions, their joint law, and estimates of them from data."""
