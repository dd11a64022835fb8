"""Small pictures for the dashboard, as data: addresses, so that nothing has to serve them."""

import base64
import io
from contextlib import suppress

from PIL import Image

from sinoflow.pipeline.errors import SinoflowError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks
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


def live_picture(image: Blocks) -> str:
    """Return the middle slice of a slab near the middle. Only that slice leaves its worker."""
    cluster, slab = image.cluster, image.parts[(len(image.parts) - 1) // 2]
    with suppress(SinoflowError):  # a lost worker is for the stage to deal with
        plane = cluster.fetch(cluster.map(_middle, [(slab,)]))[0]
        return _address(thumbnail_base64(plane, SIDE))
    return ""


def _middle(slab: Array) -> Array:
    return slab[:, :, slab.shape[2] // 2].copy()


def _address(png_base64: str) -> str:
    picture, buffer = Image.open(io.BytesIO(base64.b64decode(png_base64))), io.BytesIO()
    picture.convert("RGB").save(buffer, "JPEG", quality=85)
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()
