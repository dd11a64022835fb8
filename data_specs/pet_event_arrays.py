"""The arrays that PET stores in list mode. `{T}` is a type, or a frame's type as in frame3_SS."""

from sinoflow.data_specs.stored_array import StoredArray

_EVENTS, _IMAGE = ("subset", "chunk", "event"), ("z", "y", "x")

OFFSETS = StoredArray(
    "offsets",
    ("sign", "crystal"),
    "float64",
    "ps",
    "How late each crystal is: if the times have the stated sign, and if they are reversed.",
)
MOVED_MU = StoredArray(
    "moved", _IMAGE, "float32", "1/mm", "With motion: the body's map, as a mean over the poses."
)
ROWS = StoredArray(
    "{T}_rows",
    (*_EVENTS, "field"),
    "int16",
    "",
    "Each event's centre, direction, distances to both ends, four widths, and σ in time.",
)
BACKGROUND = StoredArray(
    "{T}_background", _EVENTS, "float32", "", "Its randoms and scatter, over its line's factor."
)
FILLED = StoredArray(
    "{T}_filled", _EVENTS[:2], "int64", "counts", "How many events each chunk holds."
)
TIME_PROFILE = StoredArray(
    "{T}_times",
    ("term", "time"),
    "float64",
    "counts",
    "Prompts, trues, randoms and scatter along the time of flight, from a sample of the events.",
)
SURVIVAL = StoredArray(
    "survival", _IMAGE, "float32", "", "The share of a voxel's photon pairs that leave the body."
)
SEEN_SURVIVAL = StoredArray(
    "seen_survival",
    ("seen_z", "seen_y", "seen_x"),
    "float32",
    "",
    "The same as the sinograms see it: blurred by merged crystals and by motion.",
)
COARSE_IMAGE = StoredArray(
    "rough",
    ("rough_z", "rough_y", "rough_x"),
    "float32",
    ("Bq/mL", "relative"),
    "A coarse image from the sinograms, against which the times were checked.",
)

BY_STAGE = {
    "timing": (OFFSETS,),
    "mumap": (MOVED_MU,),
    "listmode": (ROWS, BACKGROUND, FILLED, TIME_PROFILE, SURVIVAL, SEEN_SURVIVAL, COARSE_IMAGE),
}
