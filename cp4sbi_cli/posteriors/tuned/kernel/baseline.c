/* Whatever four-lane vectors the compiler assumes: NEON on ARM, SSE2 on x86. */
#define RUN run_baseline
#define TARGET
#define LANES 4
#if defined(__aarch64__)
#define VECTORS 4
#else
#define VECTORS 2
#endif
#define MAX(a, b) choose((a) > (b), a, b)
#define MIN(a, b) choose((a) < (b), a, b)
#define SQRT(v) ((vec){__builtin_sqrtf(v[0]), __builtin_sqrtf(v[1]), \
                       __builtin_sqrtf(v[2]), __builtin_sqrtf(v[3])})
#include "engine.h"
