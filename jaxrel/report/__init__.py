"""Terminal text, JSON, tables, plots and the HTML report."""
