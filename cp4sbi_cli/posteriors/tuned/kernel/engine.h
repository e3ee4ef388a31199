/* Carries out a program, as interpreter.py does.
 *
 * A tile of VECTORS x LANES draws goes through all the steps before the next one starts, so the
 * table stays in the first-level cache. Each draw has its own lane: no result depends on its
 * neighbours or on how many there are.
 */
#include <string.h>

#include "kernel.h"
#include "vector.h"
#include "spline.h"

/* With VECTORS, the sums that fit in registers. */
#define UNITS 6

#define UNROLLED _Pragma("GCC unroll 8")
#define EACH_VECTOR(v) UNROLLED for (int v = 0; v < vectors; v++)

/* `units` outputs of a layer. It and `vectors` are constants wherever this is inlined. */
INLINE void dense_units(vec *target, const vec *source, ptrdiff_t sources, const float *weight,
                        const float *bias, const float *context, int units, int vectors) {
    vec sums[UNITS][VECTORS];
    UNROLLED for (int u = 0; u < units; u++)
        EACH_VECTOR(v) sums[u][v] = splat(context ? bias[u] + context[u] : bias[u]);
    for (ptrdiff_t s = 0; s < sources; s++)
        UNROLLED for (int u = 0; u < units; u++)
            EACH_VECTOR(v) sums[u][v] += weight[u * sources + s] * source[s * VECTORS + v];
    UNROLLED for (int u = 0; u < units; u++)
        EACH_VECTOR(v) target[u * VECTORS + v] = sums[u][v];
}

INLINE void dense(const struct step *step, vec *target, const vec *source, const float *weight,
                  const float *context, int vectors) {
    const ptrdiff_t sources = step->sources;
    const float *bias = weight + step->targets * sources;
    for (int done = 0; done < step->targets; done += UNITS) {
#define DENSE_UNITS(units)                                                                      \
    dense_units(target + done * VECTORS, source, sources, weight + done * sources, bias + done, \
                context ? context + done : NULL, units, vectors)
        switch (step->targets - done) {
        case 1: DENSE_UNITS(1); break;
        case 2: DENSE_UNITS(2); break;
        case 3: DENSE_UNITS(3); break;
        case 4: DENSE_UNITS(4); break;
        case 5: DENSE_UNITS(5); break;
        default: DENSE_UNITS(UNITS);
        }
    }
}

INLINE void carry_out(const struct step *step, const struct job *job, vec *log_prob, int vectors) {
    vec *target = (vec *)job->table + step->target * VECTORS;
    vec *source = (vec *)job->table + step->source * VECTORS;
    const float *constants = job->constants + step->constants;
    const float *context = step->context == NO_CONTEXT ? NULL : job->context + step->context;
    const int op = step->op, targets = step->targets;
#define EACH_TARGET for (int t = 0; t < targets; t++) EACH_VECTOR(v)
#define AT(rows, row) rows[(row) * VECTORS + v]

    if (op <= RELU) dense(step, target, source, constants, context, vectors);
    switch (op) {
    case TANH: EACH_TARGET AT(target, t) = tanh_of(AT(target, t)); break;
    case RELU: EACH_TARGET AT(target, t) = rectified(AT(target, t)); break;
    case RECTIFY: EACH_TARGET AT(target, t) = rectified(AT(source, t)); break;
    case GATE: EACH_TARGET AT(target, t) += context[t] * AT(source, t); break;
    case GAUSSIAN: EACH_TARGET log_prob[v] -= 0.5f * AT(target, t) * AT(target, t); break;
    case AFFINE:
    case INVERSE_AFFINE:
        EACH_TARGET {
            vec scale = softplus(AT(source, 2 * t)) + constants[0], shift = AT(source, 2 * t + 1);
            vec point = AT(target, t);
            AT(target, t) = op == AFFINE ? point * scale + shift : (point - shift) / scale;
            log_prob[v] += log_of(scale);
        }
        break;
    case SPLINE:
    case INVERSE_SPLINE: {
        const int size = step->sources / targets, bins = (size + 1) / 3;
        for (int t = 0; t < targets; t++)
            for (int v = 0; v < vectors; v++)
                log_prob[v] += spline(&AT(target, t), &AT(source, size * t), bins, constants,
                                      op == INVERSE_SPLINE);
    }
    }
}

INLINE void run_tile(const struct job *job, ptrdiff_t start, ptrdiff_t count, int vectors) {
    vec *table = job->table, log_prob[VECTORS] = {{0}};
    const size_t bytes = count * sizeof(float);
    memset(table, 0, job->dim * VECTORS * sizeof(vec));
    for (ptrdiff_t row = 0; row < job->dim; row++)
        memcpy(table + row * VECTORS, job->points + row * job->n + start, bytes);
    for (ptrdiff_t index = 0; index < job->step_count; index++)
        carry_out(job->steps + index, job, log_prob, vectors);
    for (ptrdiff_t row = 0; row < job->dim; row++)
        memcpy(job->points + row * job->n + start, table + (job->result + row) * VECTORS, bytes);
    memcpy(job->log_prob + start, log_prob, bytes);
}

TARGET void RUN(const struct job *job) {
    const ptrdiff_t tile = VECTORS * LANES;
    for (ptrdiff_t start = 0; start < job->n; start += tile) {
        const ptrdiff_t left = job->n - start;
        /* Scoring asks for the density of a single point once per row. */
        if (left <= LANES) run_tile(job, start, left, 1);
        else run_tile(job, start, left < tile ? left : tile, VECTORS);
    }
}
