"""Tables of measurements: reading them from files, and interpolating them."""

from kfpde.io.tables.reading import read_table
from kfpde.io.tables.table import Table

__all__ = ["Table", "read_table"]
