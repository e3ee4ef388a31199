#!/bin/sh
# Two moons: calibrated regions against the oracle's. Run it in an empty folder.
set -eu

cp4sbi bench simulate two_moons -n 20000 -o simulations.h5
cp4sbi bench train simulations.h5 -o posterior.h5 --held-out held-out.h5
cp4sbi score held-out.h5 --posterior posterior.h5 -o scores.h5
for method in locart global; do
    cp4sbi calibrate scores.h5 --method $method -o $method.h5
done

cp4sbi bench simulate two_moons -n 2 --seed 1 --reference-draws 20000 -o observed.h5
cp4sbi region locart.h5 observed.h5 --posterior posterior.h5 --compare global.h5 \
    --reference observed.h5 --plot paper-two-moons.png
cp4sbi evaluate locart.h5 global.h5 --posterior posterior.h5 --reference observed.h5
