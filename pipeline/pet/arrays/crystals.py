"""A table of crystals that is given as arrays, and not as a file."""

from pathlib import Path
from typing import Any

import numpy as np

from sinoflow.pipeline.arguments import numbers
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.formats.crystals import CrystalTable
from sinoflow.pipeline.formats.listmode.crystal_text import crystals_in
from sinoflow.pipeline.formats.tables import NumberTable

TABLE_NAME = "table"


def crystal_table(given: Any) -> CrystalTable:
    """Return the crystals of (crystal, 3) positions in mm, or of columns by their names."""
    if hasattr(given, "keys"):  # a dict, or a data frame
        names = tuple(str(name).lower() for name in given)
        columns = [numbers(given[name], f"table['{name}']") for name in given]
        if len(shapes := {own.shape for own in columns}) != 1 or columns[0].ndim != 1:
            raise InvalidValue(
                f"table: its columns have the shapes {sorted(shapes)}. Give each one number for "
                "each crystal."
            )
        values = np.stack(columns, axis=1)
    else:
        names, values = ("x", "y", "z"), numbers(given, "table")
        if values.ndim != 2 or values.shape[1] != 3:
            raise InvalidValue(
                f"table has shape {values.shape}. Give each crystal's x, y and z in mm, as "
                "(crystal, 3)."
            )
    if not (len(values) and np.isfinite(values).all()):
        raise InvalidValue("table is empty, or holds NaN or infinity. Give every crystal's place.")
    rows = [(row, "its row") for row in range(len(values))]
    return crystals_in(NumberTable(Path(TABLE_NAME), names, values.astype(float), rows))
