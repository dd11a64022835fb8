"""The JSON Schemas of the specs.

`python -m sinoflow.pipeline.spec.schema` writes them into data_specs.
"""

import json
from importlib.resources import files
from pathlib import Path

from sinoflow.pipeline.spec.ct import CtScan, CtSimulation
from sinoflow.pipeline.spec.pet import PetScan, PetSimulation
from sinoflow.pipeline.table import Table

TABLES: dict[str, type[Table]] = {
    "ct-scan": CtScan,
    "ct-simulation": CtSimulation,
    "pet-scan": PetScan,
    "pet-simulation": PetSimulation,
}


def schema_path(name: str) -> Path:
    """Return the file of a schema such as "ct-scan"."""
    return Path(str(files("sinoflow.data_specs"))) / f"{name}.schema.json"


if __name__ == "__main__":
    for name, table in TABLES.items():
        text = json.dumps(table.model_json_schema(), indent=1, ensure_ascii=False)
        schema_path(name).write_text(text + "\n", encoding="utf-8")
