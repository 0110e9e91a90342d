"""A bound on the discretisation error of a finite element result."""
