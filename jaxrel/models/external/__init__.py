"""Any solver in the loop."""
