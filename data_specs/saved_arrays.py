"""The arrays of a stage as `sinoflow store save` writes them and `[given]` reads them.

These are the forms that a physicist thinks in. The store's own are in `ct_arrays` and `pet_arrays`.
In PET, `{T}/` is the group of one type of coincidence.
"""

from dataclasses import replace

from sinoflow.data_specs.stored_array import StoredArray

FORMAT = 1
_VIEWS, _FRAME, _IMAGE = ("view", "row", "channel"), ("row", "channel"), ("z", "y", "x")
_SINOGRAM, _ACTIVITY = ("view", "radial_bin", "plane"), ("Bq/mL", "relative")

RAW_COUNTS = StoredArray("counts", _VIEWS, None, "counts", "The frames, cropped and binned.")
RAW_LINE_INTEGRALS = StoredArray(
    "line_integrals", _VIEWS, None, "1", "In place of counts, flat and dark."
)
FLAT = StoredArray("flat", _FRAME, "float32", "counts", "The mean frame with nothing in the beam.")
OWN_FLATS = StoredArray(
    "flats", _VIEWS, None, "counts", "Optional. Each view's own flat, which takes its place."
)
DARK = StoredArray("dark", _FRAME, "float32", "counts", "The mean frame with the source off.")
RAW_SCATTER = StoredArray(
    "scatter", _VIEWS, None, "counts", "Optional. Without `view`, one frame serves all."
)
ONE_SCATTER = replace(RAW_SCATTER, axes=_FRAME)
MEASURED = StoredArray(
    "measured", _VIEWS, "bool", "1", "Optional. False for a ray that gets no weight."
)
WEIGHTS = StoredArray("weights", _VIEWS, "float32", "1", "Optional. A factor on each ray's weight.")

LINE_INTEGRALS = StoredArray(
    "line_integrals", _VIEWS, "float32", "1", "The data of FBP and of least squares."
)
PHOTONS = StoredArray(
    "counts",
    _VIEWS,
    "float32",
    "photons",
    "Optional, less the scatter. The weights of least squares, and Poisson's data.",
)
BLANK = StoredArray("blank", _FRAME, "float32", "photons", "Photons in air; 0 for a bad pixel.")
OUTPUT = StoredArray(
    "output", ("view",), "float32", "1", "Optional. The factor on `blank`; 0 leaves a view out."
)
CT_SCATTER = StoredArray(
    "scatter", _VIEWS, "float32", "photons", "Optional. The known scatter, as a source of noise."
)
VECTORS = StoredArray(
    "vectors",
    ("view", "number"),
    "float64",
    "mm",
    "Optional. The poses of these pixels, as `geometry.vectors`, unless on a circle or a helix.",
)

ENERGIES = StoredArray("energy_kev", ("energy",), "float64", "keV", "The spectra's energies.")
PLACES = StoredArray(
    "across_mm",
    ("place",),
    "float64",
    "mm",
    "Rising places along the detector, from its middle ray.",
)
SHARES = StoredArray(
    "shares", ("place", "energy"), "float64", "1", "The signal in air; each place's sum is free."
)
WATER_FLAT = StoredArray(
    "log_flat", ("place",), "float64", "1", "Optional. The water scan's flat, to check each scan's."
)

SUPPORT = StoredArray("support", _IMAGE[1:], "bool", "1", "Where the image may hold something.")
START = StoredArray("image", _IMAGE, "float32", "1/mm", "The first image, on the working grid.")
OUTER = StoredArray(
    "outer", ("z", "outer_y", "outer_x"), "float32", "1/mm", "The coarse grid around it, if any."
)
CT_IMAGE = StoredArray("image", _IMAGE, "float32", "1/mm", "The image, on the output grid.")

SHIFT = StoredArray("shift", ("axis",), "float64", "mm", "The insert's shift.")
ROTATION = StoredArray("rotation", ("axis",), "float64", "degrees", "Its turn about each axis.")

PROMPTS = StoredArray("{T}/prompts", _SINOGRAM, None, "counts", "The prompt coincidences.")
DELAYEDS = StoredArray("{T}/delayeds", _SINOGRAM, None, "counts", "Optional. The delayed ones.")
ALIVE = StoredArray("alive", ("crystal",), "bool", "1", "Optional. False masks a crystal.")
LINE_WEIGHTS = StoredArray(
    "{T}/coverage", _SINOGRAM, "float32", "1", "Optional. The share of a line that was measured."
)
MULTIPLICATIVE = StoredArray(
    "{T}/multiplicative",
    _SINOGRAM,
    "float32",
    "1",
    "Optional. Without a normalisation, the prompts are line integrals in mm times this.",
)
DELAYED_FANS = StoredArray(
    "delayed_fans",
    ("crystal",),
    "float64",
    "counts",
    "Optional, with `span`. Each crystal's delayeds, used while their total is the sinograms'.",
)

BODY_MU = StoredArray(
    "mu", _IMAGE, "float32", "1/mm", "The body at 511 keV, on any even grid in the scanner's frame."
)
SURVIVAL = StoredArray(
    "{T}/survival", _SINOGRAM, "float32", "1", "The share of photon pairs that are not attenuated."
)

CRYSTAL_EFFICIENCY = StoredArray(
    "efficiency", ("crystal",), "float64", "1", "Each crystal's factor; 0 for a dead one."
)
ANGLE_FACTOR = StoredArray(
    "angle_factor", ("detector", "incidence"), "float64", "1", "For the angle of incidence."
)
PLANE_FACTOR = StoredArray(
    "{T}/plane_factor",
    ("ring_a", "ring_b"),
    "float64",
    "1",
    "For each pair of rings. It holds the calibration to Bq/mL.",
)
LINE_FACTOR = StoredArray(
    "{T}/line_factor", _SINOGRAM, "float32", "1", "Optional. For each line, without `span`."
)

RANDOMS = StoredArray("{T}/randoms", _SINOGRAM, "float32", "counts", "The mean randoms.")
SCATTER = StoredArray("{T}/scatter", _SINOGRAM, "float32", "counts", "The mean scatter.")
COARSE_IMAGE = StoredArray(
    "coarse/image",
    _IMAGE,
    "float32",
    _ACTIVITY,
    "Optional. Its shape tells how far the grid must grow. Its level does not count.",
)

PET_IMAGE = StoredArray("image", _IMAGE, "float32", _ACTIVITY, "The activity, on the output grid.")
PET_FRAMES = StoredArray(
    "frames", ("frame", *_IMAGE), "float32", _ACTIVITY, "Those of a series. `image` is their mean."
)
SS_ALONE = StoredArray(
    "ss_alone", _IMAGE, "float32", _ACTIVITY, "The same from SS alone. It is not read back."
)
SENSITIVITY = StoredArray(
    "sensitivity", _IMAGE, "float32", "counts", "From a voxel of unit activity. Nor is this."
)

CT_BY_STAGE = {
    "ingest": (
        *(RAW_COUNTS, FLAT, OWN_FLATS, DARK, RAW_LINE_INTEGRALS),
        *(RAW_SCATTER, MEASURED, WEIGHTS),
    ),
    "calibrate": (LINE_INTEGRALS, BLANK, OUTPUT, PHOTONS, CT_SCATTER, MEASURED, WEIGHTS, VECTORS),
    "spectrum": (ENERGIES, PLACES, SHARES, WATER_FLAT),
    "lut": (SUPPORT,),
    "start": (START, OUTER),
    "reconstruct": (CT_IMAGE,),
    "export": (CT_IMAGE,),
}
PET_BY_STAGE = {
    "align": (SHIFT, ROTATION),
    "ingest": (PROMPTS, DELAYEDS, ALIVE, DELAYED_FANS, LINE_WEIGHTS, MULTIPLICATIVE),
    "mumap": (BODY_MU,),
    "attenuation": (SURVIVAL,),
    "normalise": (CRYSTAL_EFFICIENCY, ANGLE_FACTOR, PLANE_FACTOR, LINE_FACTOR),
    "randoms": (RANDOMS,),
    "scatter": (SCATTER, COARSE_IMAGE),
    "reconstruct": (PET_IMAGE, PET_FRAMES, SS_ALONE, SENSITIVITY),
    "export": (PET_IMAGE, PET_FRAMES),
}
