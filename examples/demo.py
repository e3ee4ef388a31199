"""An overconfident posterior, calibrated and then repaired: python examples/demo.py [FOLDER]"""

import sys
from pathlib import Path

import cp4sbi_cli as cp

DATA = Path(__file__).resolve().parent.parent / "sample_data" / "lotka_volterra"


def main(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    posterior, run = DATA / "posterior.h5", cp.Execution(progress=sys.stderr.isatty())
    print("Lotka–Volterra: four rates of a predator and its prey, from 20 noisy counts.")
    print("sbi trained the posterior with its defaults, on 2,000 simulations.", flush=True)

    calibrators = []
    for name, repair in (("calibrated", None), ("repaired", DATA / "repair.h5")):
        scores = cp.score(DATA / "calibration.h5", posterior, repair=repair, execution=run)
        calibrators.append(cp.calibrate(scores, output=folder / f"{name}.h5", force=True))
    report, figure = folder / "report.html", folder / "intervals.png"
    options = {"force": True, "execution": run}
    plain, repaired = cp.evaluate(
        calibrators, DATA / "test.h5", posterior, volume_rows=100, report=report, **options
    ).results

    print(f"\nHow often does a 90% region hold the truth, in {plain.n_test:,} fresh simulations?\n")
    print(f"{'':<28}{'coverage (95% confidence)':<28}median volume, over the raw one")
    for name, coverage, volume in (
        ("raw posterior", plain.raw_coverage, plain.raw_median_volume),
        ("calibrated", plain.coverage, plain.median_volume),
        ("repaired, then calibrated", repaired.coverage, repaired.median_volume),
    ):
        share = "{:.1%} ({:.1%} to {:.1%})".format(coverage.value, *coverage.interval)
        print(f"{name:<28}{share:<28}{volume.value / plain.raw_median_volume.value:.2g}")
    low, high = plain.expected_coverage
    print(f"\nBy chance, a sound method shows {low:.1%} to {high:.1%}. Volumes are of 100 rows.")
    print(f"Calibration took {len(scores):,} more simulations. The repair took none: it was")
    print("learned on the training ones, by sample_data/build.sh.")

    regions = cp.region(calibrators[1], DATA / "observed.h5", posterior, plot=figure, **options)
    print("\nOne observation, after repair and calibration:\n")
    print(str(regions).split("\n\n")[0])
    print(f"\nOpen {figure} and {report}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "demo"))
