"""Loads in time: the files of test rigs and loggers."""
