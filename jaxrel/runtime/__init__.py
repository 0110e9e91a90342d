"""Devices, threads, precision and compilation."""
