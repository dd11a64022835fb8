"""Small pictures for the dashboard, as data: addresses, so that nothing has to serve them."""

import base64
import io

from PIL import Image

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.report.figures import thumbnail_base64
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.exporting import SECTIONS, read_sections

SIDE = 400


def final_picture(artifact: Artifact) -> str:
    """Return the first picture of an export's report. Other artifacts have none."""
    if (artifact.files / SECTIONS).exists():
        for section in read_sections(artifact):
            if section.png_base64:
                return _address(section.png_base64)
    return ""


def live_picture(plane: Array) -> str:
    """Return the picture of a (y, x) slice."""
    return _address(thumbnail_base64(plane, SIDE))


def _address(png_base64: str) -> str:
    picture, buffer = Image.open(io.BytesIO(base64.b64decode(png_base64))), io.BytesIO()
    picture.convert("RGB").save(buffer, "JPEG", quality=85)
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()
