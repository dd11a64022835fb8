"""The JSON Schemas of the specs. `python -m pipeline.spec.schema` writes them into data_specs."""

import json
from importlib.resources import files
from pathlib import Path

from pipeline.spec.ct import CtScan, CtSimulation
from pipeline.spec.pet import PetScan, PetSimulation
from pipeline.spec.table import Table

TABLES: dict[str, type[Table]] = {
    "ct-scan": CtScan,
    "ct-simulation": CtSimulation,
    "pet-scan": PetScan,
    "pet-simulation": PetSimulation,
}


def schema_path(name: str) -> Path:
    return Path(str(files("data_specs"))) / f"{name}.schema.json"


if __name__ == "__main__":
    for name, table in TABLES.items():
        text = json.dumps(table.model_json_schema(), indent=1, ensure_ascii=False)
        schema_path(name).write_text(text + "\n", encoding="utf-8")
