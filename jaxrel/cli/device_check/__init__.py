"""`jaxrel devices --check`: problems with known answers, and their comparison on each device."""
