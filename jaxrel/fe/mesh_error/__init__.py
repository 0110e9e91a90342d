"""How far a result is from that of a converged mesh, judged from the result alone."""
