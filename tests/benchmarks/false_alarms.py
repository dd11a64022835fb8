"""The warnings and the harm of calibration on random sound scans.

python -m tests.benchmarks.false_alarms [COUNT [FIRST_SEED]] [--posed] [--refine]

--posed takes scans with a pose for each view, and --refine sets calibrate.poses = true.
"""

import sys

from tests.flawed import harm_of, random_posed_scan, random_scan

REPAIRS = "bad_pixels", "zingers", "stripes", "lone_stripes", "drift", "detector_tilt_deg"
TRUE_OF_PATH = (
    "edges unmeasured",
    "it leaves the detector",
    "not seen by all views",
    "only approximate",
)


def main(count=50, first=0, is_posed=False, refines=False):
    alarms, moved, harms_hu = 0, 0, []
    for seed in range(first, first + count):
        name, *scan = (random_posed_scan if is_posed else random_scan)(seed)
        warnings, harm_hu, found = harm_of(*scan, poses=refines or "auto")
        warnings = [text for text in warnings if not any(words in text for words in TRUE_OF_PATH)]
        repairs = {key: round(found.findings[key], 4) for key in REPAIRS if found.findings.get(key)}
        repairs |= (
            moves := {k: round(v, 2) for k, v in found.findings.items() if v and "pose" in k}
        )
        moved += bool(moves)
        unexplained = f"{found.findings['unexplained']:.1%} unexplained"
        print(
            f"{seed}: {name}: {harm_hu:.2f} HU, {unexplained}", repairs or "", *warnings, flush=True
        )
        alarms, harms_hu = alarms + bool(warnings), [*harms_hu, harm_hu]
    changed = sum(harm > 0 for harm in harms_hu)
    print(f"{alarms} of {count} warned. {changed} changed, by {max(harms_hu):.2f} HU rms at most.")
    print(f"The detector was moved in {moved}.")


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word.isdigit()]
    main(*numbers, is_posed="--posed" in sys.argv, refines="--refine" in sys.argv)
