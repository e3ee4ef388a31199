#!/bin/sh
# Remakes these results: benchmarks/results/run.sh SBIBM_WHEEL [CACHE]. About five core-hours.
set -eu
sbibm=$1 cache=${2:-bench-cache} here=$(dirname "$0")
paper=locart,cdf,global,self,hdr
newer=auto,auto+cross-fit,auto+learn-from,rectified,gibbs
export CP4SBI_FORCE=1 CP4SBI_SBIBM="$sbibm" OMP_NUM_THREADS=1

cp4sbi bench run --cache "$cache" -o "$here/npe-10000" --method $newer,local-cdf,$paper --volumes
cp4sbi bench run --cache "$cache" -o "$here/npe-2000" --method $newer,local-cdf,$paper \
    --budget 2000
cp4sbi bench run --cache "$cache" -o "$here/npe-20000" --method auto,$paper \
    --budget 20000 --posteriors 1 --sets 3
cp4sbi bench run --cache "$cache-npse" -o "$here/npse-10000" --method auto,$paper \
    --estimator npse --task two_moons,gaussian_linear,gaussian_mixture,slcp \
    --posteriors 1 --sets 1 --test-rows 1000 --observations 200

# At simulated observations for every task.
unset CP4SBI_SBIBM
cp4sbi bench run --cache "$cache-200" -o "$here/auto" --method auto,locart,cdf,global \
    --observations 200 --posteriors 2 --sets 3
for budget in 10000 2000; do
    cp4sbi bench run --cache "$cache-200" -o "$here/repair-$budget" --method auto,auto+repair \
        --observations 200 --posteriors 2 --sets 3 --budget $budget
done
