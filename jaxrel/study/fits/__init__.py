"""`jaxrel fit`: which fit a table asks for, and which of its columns are which."""
