"""Pure array code for jaxrel. Private: it does no I/O and never imports `jaxrel`."""
