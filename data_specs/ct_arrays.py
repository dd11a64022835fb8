"""The arrays that the stages of CT store."""

from dataclasses import replace

from sinoflow.data_specs.stored_array import StoredArray

_FRAMES, _FRAME = ("view", "row", "channel"), ("row", "channel")
_SINOGRAM, _IMAGE = ("view", "channel", "row"), ("z", "y", "x")

VIEWS = StoredArray(
    "views",
    _FRAMES,
    None,
    ("counts", "1"),
    "Counts or line integrals: oriented, cropped and binned, but with the detector's tilt.",
)
FLAT = StoredArray("flat", _FRAME, "float32", "counts", "The mean frame with nothing in the beam.")
OWN_FLATS = StoredArray("flats", _FRAMES, None, "counts", "Each view's own flat, if it has one.")
DARK = StoredArray("dark", _FRAME, "float32", "counts", "The mean frame with the source off.")
RAW_SCATTER = StoredArray(
    "scatter", _FRAMES, None, "counts", "The scatter that was given, for each view or one for all."
)
ONE_SCATTER = replace(RAW_SCATTER, axes=("all_views", *_FRAME))  # as `view` has another length
RAW_WEIGHTS = StoredArray(
    "weights", _FRAMES, "float32", "1", "Any `data.weights`, for each view or one for all."
)
ONE_WEIGHT = replace(RAW_WEIGHTS, axes=ONE_SCATTER.axes)

LINE_INTEGRALS = StoredArray(
    "line_integrals",
    _SINOGRAM,
    "float32",
    "1",
    "Times the attribute `log_scale`, they are ln(blank · output / counts).",
)
COUNTS = StoredArray(
    "counts", _SINOGRAM, "float32", "photons", "Primary photons; NaN for a ray not measured."
)
SCATTER = StoredArray("scatter", _SINOGRAM, "float32", "photons", "The scatter that was given.")
FACTORS = StoredArray("factors", _SINOGRAM, "float32", "1", "Any `data.weights`.")
BLANK = StoredArray(
    "blank", _SINOGRAM[1:], "float32", "photons", "Photons in air; 0 for a bad pixel."
)
OUTPUT = StoredArray(
    "output", ("view",), "float32", "1", "The factor on `blank` at each view; 0 if it is left out."
)
OUTLINE_ACROSS = StoredArray(
    "shadow_across",
    ("view", "channel"),
    "float32",
    "",
    "The object's outline: the greatest mean line integral of any band of rows.",
)
OUTLINE_ALONG = StoredArray(
    "shadow_along", ("view", "row"), "float32", "", "The same, of any band of channels."
)
ANGLES = StoredArray("angles_deg", ("view",), "float64", "degrees", "The source's angle.")
SOURCE_Z = StoredArray("z_mm", ("view",), "float64", "mm", "The source's z.")
SOURCE_SHIFTS = StoredArray(
    "source_shift_mm",
    ("view", "direction"),
    "float64",
    "mm",
    "The focal spot's shift along the channels, the central ray and z.",
)
DEVIATIONS = StoredArray(
    "deviations",
    ("view", "vector", "direction"),
    "float64",
    "",
    "How each view's four vectors differ from the circle's or the helix's, if they do.",
)
FOUND_SHIFTS = StoredArray(
    "found_shifts",
    ("view", "detector_axis"),
    "float64",
    "pixels",
    "Each view's shift along the channels and the rows, if the poses were refined.",
)
FOUND_VECTORS = StoredArray(
    "found_vectors", ("view", "number"), "float64", "mm", "Those poses, as `geometry.vectors`."
)

# What `calibrate` applies to the frames. They have more rows than the views if the detector leans.
_PIXELS, _LISTED = ("frame_row", "frame_channel"), ("frame",)
DIVISOR = StoredArray(
    "divisor", _PIXELS, None, "counts", "What a frame, less the dark, is divided by."
)
AIR = StoredArray("air", _PIXELS, None, "counts", "The count in air, at the mean output.")
BAD = StoredArray("bad", _PIXELS, "bool", "", "The pixels that are interpolated.")
STRIPES = StoredArray("stripes", _PIXELS, None, "1", "What a pixel adds to every line integral.")
SLOPES = StoredArray("slopes", _PIXELS, None, "1", "The share of a line integral that it adds too.")
ZINGER_PLACES = StoredArray(
    "zinger_places", ("zinger",), "int64", "", "Each zinger's place in the flattened frames."
)
ZINGER_VALUES = StoredArray(
    "zinger_values", ("zinger",), "float32", "1", "The transmission that replaces it."
)
FRAME_OF = StoredArray("frame_of", ("view",), None, "", "Each view's frame, or −1 if it has none.")
LEVELS = StoredArray(
    "levels", _LISTED, None, "1", "Each frame's transmission in air, as it is read."
)
FRAME_OUTPUT = StoredArray("frame_output", _LISTED, None, "1", "The source's output at each frame.")
STATED_OUTPUT = StoredArray("stated_output", _LISTED, None, "1", "The part that `tube_ma` gives.")
CORRECTIONS = (
    *(DIVISOR, AIR, BAD, STRIPES, SLOPES, ZINGER_PLACES, ZINGER_VALUES),
    *(FRAME_OF, LEVELS, FRAME_OUTPUT, STATED_OUTPUT),
)

ENERGIES = StoredArray("energy_kev", ("energy",), "float64", "keV", "The spectra's energies.")
PLACES = StoredArray(
    "across_mm", ("place",), "float64", "mm", "Places along the detector, from the central ray."
)
SHARES = StoredArray(
    "shares", ("place", "energy"), "float64", "1", "Each energy's share of the signal in air."
)
WATER_FLAT = StoredArray(
    "log_flat", ("place",), "float64", "1", "The logarithm of any water scan's flat field."
)

SUPPORT = StoredArray(
    "support",
    ("y", "x"),
    "uint8",
    "",
    "1 where the image may hold something. The attribute `layout` has the grids and the rays used.",
)

IMAGE = StoredArray("image", _IMAGE, "float32", "1/mm", "The image, before it is cropped.")
OUTER = StoredArray(
    "outer", ("z", "outer_y", "outer_x"), "float32", "1/mm", "The coarse grid around it, if any."
)

BY_STAGE = {
    "ingest": (VIEWS, FLAT, OWN_FLATS, DARK, RAW_SCATTER, RAW_WEIGHTS),
    "calibrate": (
        *(LINE_INTEGRALS, COUNTS, SCATTER, FACTORS, BLANK, OUTPUT, OUTLINE_ACROSS, OUTLINE_ALONG),
        *(ANGLES, SOURCE_Z, SOURCE_SHIFTS, DEVIATIONS, FOUND_SHIFTS, FOUND_VECTORS, *CORRECTIONS),
    ),
    "spectrum": (ENERGIES, PLACES, SHARES, WATER_FLAT),
    "lut": (SUPPORT,),
    "start": (IMAGE, OUTER),
    "reconstruct": (IMAGE, OUTER),
}
