"""A patient's position as the coded concepts of DICOM's PET and enhanced images, and of PETSIRD."""

from sinoflow.pipeline.position import Position, position_named

# Each concept's SNOMED CT code, older SNOMED RT code and meaning (DICOM PS3.16 CID 21 and CID 20).
GANTRY = {
    "HF": ("102540008", "F-10470", "headfirst"),
    "FF": ("102541007", "F-10480", "feet-first"),
}
POSTURE = {
    "S": ("40199007", "F-10340", "supine"),
    "P": ("1240000", "F-10310", "prone"),
    "DR": ("102535000", "F-10317", "right lateral decubitus"),
    "DL": ("102536004", "F-10319", "left lateral decubitus"),
}
RECUMBENT = "102538003", "F-10450", "recumbent"


def position_coded(gantry_code: str, posture_code: str) -> Position | None:
    """Return the position that two code values name together, or None."""
    parts = (
        next((letters for letters, concept in known.items() if code in concept), "?")
        for code, known in ((gantry_code, GANTRY), (posture_code, POSTURE))
    )
    return position_named("".join(parts))
