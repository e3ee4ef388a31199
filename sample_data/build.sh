#!/bin/sh
# Rebuilds the sample data. First two moons, with a MAF trained by sbi's defaults on 8,000 simulations.
set -eu
cd "$(dirname "$0")"
[ ! -d ../.venv/bin ] || PATH="$PWD/../.venv/bin:$PATH"
export CP4SBI_FORCE=1 OMP_NUM_THREADS=1
trap 'rm -f simulations.h5' EXIT

cp4sbi bench simulate two_moons -n 10000 --seed 1 -o simulations.h5
cp4sbi bench train simulations.h5 --seed 1 -o posterior.h5 --held-out calibration.h5
cp4sbi bench simulate two_moons -n 2000 --seed 2 -o test.h5
cp4sbi bench simulate two_moons -n 4 --seed 3 -o observations.h5
cp4sbi bench simulate two_moons -n 100 --seed 4 --reference-draws 1000 -o reference.h5

# The demo: Lotka–Volterra, with a MAF trained by sbi's defaults on 2,000 simulations.
mkdir -p lotka_volterra
cp4sbi bench simulate lotka_volterra -n 3000 --seed 1 -o simulations.h5
cp4sbi bench train simulations.h5 --seed 1 --share 0.3333 -o lotka_volterra/posterior.h5 \
  --trained-on lotka_volterra/training.h5 --held-out lotka_volterra/calibration.h5
cp4sbi bench simulate lotka_volterra -n 1000 --seed 2 -o lotka_volterra/test.h5
# Seed 3 gives one of the 1% of observations that are marked atypical.
cp4sbi bench simulate lotka_volterra -n 1 --seed 4 -o lotka_volterra/observed.h5
cp4sbi repair lotka_volterra/training.h5 --posterior lotka_volterra/posterior.h5 \
  -o lotka_volterra/repair.h5
