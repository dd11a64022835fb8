"""The arrays that PET stores for frames, gates and dead time. `{T}` is a type or a frame."""

from sinoflow.data_specs.stored_array import StoredArray

_IMAGES, _ACTIVITY = ("frame", "z", "y", "x"), ("Bq/mL", "relative")

PROMPTS = StoredArray(
    "{T}_prompts",
    ("entry", "bin_count"),
    "int64",
    "counts",
    "Of frame T: each bin that counted, in the types' flat sinograms end to end, and its counts.",
)
DELAYEDS = StoredArray(
    "{T}_delayeds", PROMPTS.axes, "int64", "counts", "The same for the delayeds."
)
INTERVALS = StoredArray(
    "intervals",
    ("interval", "frame_start_stop"),
    "float64",
    "s",
    "Each stretch in which a frame counted, after the scan's first event.",
)
SCHEDULE = StoredArray(
    "schedule",
    ("edge", "time_frame"),
    "float64",
    "s",
    "Each time on the events' clock at which a frame, or −1 for none, takes over.",
)
SINGLES_RATES = StoredArray(
    "rates", ("frame", "crystal"), "float64", "", "The singles rates of each frame's randoms."
)
WINDOWS = StoredArray(
    "{T}_windows", ("frame", "ring_pair"), "float64", "", "Their factors, as in `randoms`."
)
LIVE = StoredArray(
    "live",
    ("whole_and_frames", "crystal"),
    "float64",
    "",
    "The share of its photons that a crystal counted: in the whole scan, and then in each frame.",
)
SCATTER = StoredArray(
    "{T}",
    ("frame", "column_a", "column_b", "ring_a", "ring_b"),
    "float32",
    "counts",
    "Each frame's scatter, as in `scatter`.",
)
COARSE_IMAGES = StoredArray(
    "rough", _IMAGES, "float32", "", "The coarse image that each frame's was simulated from."
)
FRAMES = StoredArray(
    "frames",
    _IMAGES,
    "float32",
    _ACTIVITY,
    "Each frame's activity. `image` is their mean over time.",
)

BY_STAGE = {
    "frames": (PROMPTS, DELAYEDS, INTERVALS, SCHEDULE, SINGLES_RATES, WINDOWS),
    "dead_time": (LIVE,),
    "frame_scatter": (SCATTER, COARSE_IMAGES),
    "reconstruct": (FRAMES,),
}
