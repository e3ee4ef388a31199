#!/bin/sh
# Gaussian mixture: a diffusion posterior, scored by its draws alone. Run it in an empty folder.
set -eu

cp4sbi bench simulate gaussian_mixture -n 20000 -o simulations.h5
cp4sbi bench train simulations.h5 --estimator npse -o posterior.h5 --held-out held-out.h5
cp4sbi score held-out.h5 --posterior posterior.h5 --score kde-scott -o scores.h5
cp4sbi calibrate scores.h5 --method locart -o locart.h5

cp4sbi bench simulate gaussian_mixture --x 0.2651,-0.1454 --reference-draws 20000 -o observed.h5
cp4sbi region locart.h5 observed.h5 --posterior posterior.h5 \
    --reference observed.h5 --plot paper-diffusion.png
cp4sbi evaluate locart.h5 --posterior posterior.h5 --reference observed.h5
