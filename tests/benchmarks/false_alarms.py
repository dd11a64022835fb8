"""The warnings and the harm of calibration on random sound scans.

python -m tests.benchmarks.false_alarms [COUNT [FIRST_SEED]]
"""

import sys

from tests.flawed import harm_of, random_scan

REPAIRS = "bad_pixels", "zingers", "stripes", "lone_stripes", "drift", "detector_tilt_deg"


def main(count=50, first=0):
    alarms, harms_hu = 0, []
    for seed in range(first, first + count):
        name, *scan = random_scan(seed)
        warnings, harm_hu, found = harm_of(*scan)
        repairs = {key: round(found.findings[key], 4) for key in REPAIRS if found.findings.get(key)}
        unexplained = f"{found.findings['unexplained']:.1%} unexplained"
        print(
            f"{seed}: {name}: {harm_hu:.2f} HU, {unexplained}", repairs or "", *warnings, flush=True
        )
        alarms, harms_hu = alarms + bool(warnings), [*harms_hu, harm_hu]
    changed = sum(harm > 0 for harm in harms_hu)
    print(f"{alarms} of {count} warned. {changed} changed, by {max(harms_hu):.2f} HU rms at most.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
