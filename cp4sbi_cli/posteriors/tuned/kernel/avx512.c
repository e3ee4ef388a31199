#if defined(__x86_64__)
#include <immintrin.h>

#define RUN run_avx512
#define TARGET __attribute__((target("avx512f,avx512dq,fma")))
#define LANES 16
#define VECTORS 4
#define MAX _mm512_max_ps
#define MIN _mm512_min_ps
#define SQRT _mm512_sqrt_ps
#include "engine.h"
#endif
