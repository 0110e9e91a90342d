"""The one table reader: CSV, TSV and workbooks as people save them."""

from jaxrel.core.tables.cells import split_unit
from jaxrel.core.tables.reading import read_table
from jaxrel.core.tables.table import Table

__all__ = ["Table", "read_table", "split_unit"]
