#!/bin/sh
# The Jansen–Rit neural mass model: one posterior per parameter pair. Run it in an empty folder.
set -eu

cp4sbi bench simulate jansen_rit -n 14000 -o simulations.h5
cp4sbi bench simulate jansen_rit -n 1 --seed 1 --theta 135,220,2000 -o observed.h5
cp4sbi bench simulate jansen_rit -n 2000 --seed 2 -o test.h5

for pair in C,mu C,sigma mu,sigma; do
    # 10,000 rows train and 4,000 calibrate.
    cp4sbi bench train simulations.h5 --estimator nsf --params $pair --share 0.2857 \
        -o $pair.h5 --held-out $pair-held-out.h5
    cp4sbi score $pair-held-out.h5 --posterior $pair.h5 -o $pair-scores.h5
    for method in locart global; do
        cp4sbi calibrate $pair-scores.h5 --method $method -o $pair-$method.h5
    done
    cp4sbi region $pair-locart.h5 observed.h5 --posterior $pair.h5 --compare $pair-global.h5 \
        --plot "paper-jansen-rit-${pair%,*}-${pair#*,}.png"
    cp4sbi evaluate $pair-locart.h5 $pair-global.h5 --posterior $pair.h5 --test test.h5
done
