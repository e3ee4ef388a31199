/* What the module and its engines share. program.py says what the steps mean. */
#ifndef CP4SBI_KERNEL_H
#define CP4SBI_KERNEL_H

#include <stddef.h>
#include <stdint.h>

enum op {
    LINEAR, TANH, RELU, ELU, SILU, GELU, RECTIFY, GATE, NORMALISE, GAUSSIAN,
    AFFINE, INVERSE_AFFINE, ZUKO_AFFINE, INVERSE_ZUKO_AFFINE,
    SPLINE, INVERSE_SPLINE, ZUKO_SPLINE, INVERSE_ZUKO_SPLINE,
    OP_COUNT
};

enum {
    NO_CONTEXT = -1,
    ROW_BYTES = 256 /* of the table, in the widest engine */
};

struct step {
    int32_t op, target, targets, source, sources, constants, context;
};

struct job {
    const struct step *steps;
    ptrdiff_t step_count, result;
    const float *constants, *context;
    ptrdiff_t dim, n;
    float *points;   /* (dim, n), transformed in place */
    float *log_prob; /* (n,) */
    void *table;     /* aligned to ROW_BYTES */
};

/* One source, engine.h, compiled for each instruction set. */
void run_baseline(const struct job *job);
#if defined(__x86_64__)
void run_avx2(const struct job *job);
void run_avx512(const struct job *job);
#endif

#endif
