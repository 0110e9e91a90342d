"""Estimate the discretisation error of a finite element result from that result alone."""
