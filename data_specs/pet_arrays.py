"""The arrays that the stages of PET store. docs/pet.md says how a sinogram is laid out."""

from sinoflow.data_specs.stored_array import StoredArray

_SINOGRAM, _IMAGE = ("view", "slot", "plane"), ("z", "y", "x")
_COUNTERS, _ACTIVITY = ("uint16", "uint32", "float32"), ("Bq/mL", "relative")

POSE = StoredArray(
    "pose",
    ("parameter",),
    "float64",
    "mm, degrees",
    "The insert's shifts along x, y, z, and then its turns about them.",
)
POSE_ERRORS = StoredArray(
    "errors", ("parameter",), "float64", "mm, degrees", "Their standard errors from counting."
)

PROMPTS = StoredArray(
    "{T}_prompts", _SINOGRAM, _COUNTERS, "counts", "The prompts. Only given ones can be float32."
)
DELAYEDS = StoredArray("{T}_delayeds", _SINOGRAM, _COUNTERS, "counts", "The delayed coincidences.")
OVERVIEW = StoredArray(
    "{T}_overview", _SINOGRAM[:2], "uint32", "counts", "The prompts, summed over the planes."
)
DELAYED_PLANES = StoredArray(
    "{T}_delayed_planes", ("plane",), "int64", "counts", "The delayeds of each plane."
)
FANS = StoredArray(
    "fans",
    ("prompts_delayeds", "crystal"),
    "int64",
    "counts",
    "The fan sums: each crystal's prompts, and its delayeds.",
)
ALIVE = StoredArray("alive", ("crystal",), "bool", "", "False for a crystal that counted nothing.")
LINE_WEIGHTS = StoredArray(
    "{T}_weights",
    _SINOGRAM,
    "float32",
    "",
    "From another program's file: it multiplies a line's efficiency, and is 0 if that lacks it.",
)
MULTIPLICATIVE = StoredArray(
    "{T}_multiplicative",
    _SINOGRAM,
    "float32",
    "",
    "From such a file: it turns a line integral in mm into counts, in place of our efficiency.",
)

PAIRS = StoredArray(
    "{T}_pairs", ("pair", "end"), "int32", "", "The two columns of crystals of each line."
)
ENDS = StoredArray(
    "{T}_ends",
    ("pair", "end", "field"),
    "float64",
    "mm",
    "Each crystal's aperture for the line. This and the rest are for the factorised kernel only.",
)
#: In the order of the fields of `Tubes` and of `Taps`.
TUBES = (
    StoredArray("{T}_tubes_tube_of", ("pair",), "int32", "", "The pair's tube of response."),
    StoredArray(
        "{T}_tubes_operation", ("pair",), "uint8", "", "The symmetry that maps it onto the pair."
    ),
    StoredArray(
        "{T}_tubes_starts",
        ("tube", "bin"),
        "int64",
        "",
        "The first entry of each bin along a tube.",
    ),
    StoredArray("{T}_tubes_pixels", ("entry", "yx"), "int16", "", "The entry's pixel."),
    StoredArray(
        "{T}_tubes_weights", ("entry",), "float32", "", "The rays' mean length in it, in mm."
    ),
    StoredArray("{T}_tubes_ramps", ("entry",), "uint8", "", "How far through its bin it lies."),
)
TAPS = (
    StoredArray(
        "{T}_taps_starts", ("chunk", "plane"), "int64", "", "The first axial tap of each plane."
    ),
    StoredArray("{T}_taps_cells", ("tap",), "int32", "", "The knot and the slice that it reads."),
    StoredArray("{T}_taps_weights", ("tap",), "float32", "", "Its weight."),
)

BODY_MU = StoredArray("body", _IMAGE, "float32", "1/mm", "The body's attenuation at 511 keV.")
INSERT_MU = StoredArray(
    "insert", _IMAGE, "float32", "1/mm", "The further arrays', on the same grid."
)

SURVIVAL = StoredArray(
    "{T}", _SINOGRAM, "float32", "", "The share of a line's photon pairs that are not attenuated."
)

CRYSTAL_FACTORS = StoredArray(
    "crystals", ("crystal",), "float64", "", "Each crystal's factor; 0 for a dead one."
)
EFFICIENCY = StoredArray(
    "efficiency",
    ("crystal",),
    "float64",
    "",
    "The same, without the array's mean and the block's profile.",
)
ANGLE_FACTORS = StoredArray(
    "angles", ("array", "angle"), "float64", "", "The factor for the angle of incidence."
)
PLANE_FACTORS = StoredArray(
    "{T}_planes", ("ring_a", "ring_b"), "float64", "", "The factor for each pair of rings."
)
DIRECT_FACTORS = StoredArray(
    "{T}_direct",
    _SINOGRAM,
    "float32",
    "",
    "Each line's factor by the direct method, without `span`.",
)

SINGLES_RATES = StoredArray(
    "rates", ("crystal",), "float64", "", "The singles rates, in an arbitrary unit."
)
WINDOWS = StoredArray(
    "{T}_windows",
    ("ring_pair",),
    "float64",
    "",
    "Times the two crystals' rates, it gives a line's randoms.",
)
GIVEN_RANDOMS = StoredArray(
    "{T}_given", _SINOGRAM, "float32", "counts", "In place of both: the mean randoms, if given."
)

SCATTER = StoredArray(
    "{T}",
    ("column_a", "column_b", "ring_a", "ring_b"),
    "float32",
    "counts",
    "The scatter between a few of the crystals, from which the rest is interpolated.",
)
GIVEN_SCATTER = StoredArray(
    "{T}_given", _SINOGRAM, "float32", "counts", "In its place: the mean scatter, if given."
)
COARSE_IMAGE = StoredArray(
    "rough", _IMAGE, "float32", _ACTIVITY, "The coarse image that it was simulated from."
)

IMAGE = StoredArray("image", _IMAGE, "float32", _ACTIVITY, "The activity.")
SS_ALONE = StoredArray("ss_alone", _IMAGE, "float32", _ACTIVITY, "The same from SS alone.")
SENSITIVITY = StoredArray(
    "sensitivity", _IMAGE, "float32", "counts", "The counts from a voxel of unit activity."
)
PROFILE = StoredArray(
    "{T}_profile",
    ("term", "offset"),
    "float64",
    "counts",
    "Prompts, trues, randoms and scatter across the field.",
)

BY_STAGE = {
    "align": (POSE, POSE_ERRORS),
    "ingest": (
        PROMPTS,
        DELAYEDS,
        OVERVIEW,
        DELAYED_PLANES,
        FANS,
        ALIVE,
        LINE_WEIGHTS,
        MULTIPLICATIVE,
    ),
    "lut": (PAIRS, ENDS, *TUBES, *TAPS),
    "mumap": (BODY_MU, INSERT_MU),
    "attenuation": (SURVIVAL,),
    "normalise": (
        CRYSTAL_FACTORS,
        EFFICIENCY,
        ANGLE_FACTORS,
        PLANE_FACTORS,
        DIRECT_FACTORS,
        LINE_WEIGHTS,
        MULTIPLICATIVE,
    ),
    "randoms": (SINGLES_RATES, WINDOWS, GIVEN_RANDOMS),
    "scatter": (SCATTER, GIVEN_SCATTER, COARSE_IMAGE),
    "reconstruct": (IMAGE, SS_ALONE, SENSITIVITY, PROFILE),
}
