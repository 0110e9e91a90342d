"""`jaxrel fit`: choose the fit that suits a table, and identify the table's columns."""
