"""A crack at a hole, with a blow-hole beside it (Rao and Ashokkumar)."""
