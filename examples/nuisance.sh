#!/bin/sh
# Gaussian linear uniform: a region for two parameters of ten. Run it in an empty folder.
set -eu

cp4sbi bench simulate gaussian_linear_uniform -n 20000 -o simulations.h5
cp4sbi bench train simulations.h5 --params theta0,theta1 -o posterior.h5 --held-out held-out.h5
cp4sbi score held-out.h5 --posterior posterior.h5 -o scores.h5
for method in cdf global; do
    cp4sbi calibrate scores.h5 --method $method -o $method.h5
done

cp4sbi bench simulate gaussian_linear_uniform --reference-draws 20000 -o observed.h5 \
    --x 0.3416,-0.4812,-0.0749,0.3471,-0.7253,0.1747,-0.1242,-0.3328,0.0409,-0.5498
cp4sbi region cdf.h5 observed.h5 --posterior posterior.h5 --compare global.h5 \
    --reference observed.h5 --plot paper-nuisance.png
cp4sbi evaluate cdf.h5 global.h5 --posterior posterior.h5 --reference observed.h5
