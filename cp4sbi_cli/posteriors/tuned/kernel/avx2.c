#if defined(__x86_64__)
#include <immintrin.h>

#define RUN run_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 8
#define VECTORS 2
#define MAX _mm256_max_ps
#define MIN _mm256_min_ps
#define SQRT _mm256_sqrt_ps
#include "engine.h"
#endif
