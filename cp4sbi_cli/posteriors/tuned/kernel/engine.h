/* Carries out a program, as interpreter.py does.
 *
 * A tile of VECTORS x LANES draws goes through all the steps before the next one starts, so the
 * table stays in the first-level cache. Each draw has its own lane: no result depends on its
 * neighbours or on how many there are.
 */

/* Interleave the vectors' long chains of dependent instructions, as Clang does unasked. */
#if !defined(__clang__)
#pragma GCC optimize("schedule-insns", "sched-pressure")
#endif

#include <string.h>

#include "kernel.h"
#include "vector.h"
#include "spline.h"

/* With VECTORS, the sums that fit in registers. */
#define UNITS 6

#define EACH_VECTOR(v) EACH(v, vectors)
#define EACH_TARGET for (int t = 0; t < targets; t++) EACH_VECTOR(v)
#define AT(rows, row) rows[(row) * VECTORS + v]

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

/* The activations that go through tanh. `op` is a constant wherever this is inlined. */
INLINE vec before_tanh(int op, vec z) {
    return op == TANH ? z : op == SILU ? z / 2 : z * (z * z + 2.4531742f);
}

INLINE vec after_tanh(int op, vec z, vec t) {
    return op == TANH ? t : op == SILU ? z / 2 + z / 2 * t : z + z * t;
}

INLINE void activate(int op, vec *target, int targets, int vectors) {
    for (int t = 0; t < targets; t += 2) {
        vec *rows[] = {target + t * VECTORS, target + (t + 1 < targets ? t + 1 : t) * VECTORS};
        vec both[2 * VECTORS];
        EACH(i, 2 * vectors) both[i] = before_tanh(op, rows[i % 2][i / 2]);
        tanh_of(both, 2 * vectors);
        EACH(i, 2 * vectors) both[i] = after_tanh(op, rows[i % 2][i / 2], both[i]);
        EACH(i, 2 * vectors) rows[i % 2][i / 2] = both[i];
    }
}

INLINE void normalise(vec *target, const vec *source, int targets, const float *constants,
                      const float *context, int vectors) {
    vec mean[VECTORS] = {{0}}, scale[VECTORS] = {{0}};
    EACH_TARGET
        mean[v] += AT(target, t) = constants[t] * AT(target, t) + AT(source, t) + context[t];
    EACH_VECTOR(v) mean[v] *= 1.f / targets;
    EACH_TARGET scale[v] += (AT(target, t) - mean[v]) * (AT(target, t) - mean[v]);
    EACH_VECTOR(v) {
        const vec variance = scale[v] * (1.f / targets) + constants[targets];
        scale[v] = 1 / SQRT(variance);
    }
    EACH_TARGET AT(target, t) = (AT(target, t) - mean[v]) * scale[v];
}

INLINE void affine(vec *target, const vec *source, int targets, float constant, vec *log_prob,
                   int inverse, int zuko, int vectors) {
    for (int t = 0; t < targets; t++) {
        vec mapped[VECTORS];
        EACH_VECTOR(v) {
            const vec raw = AT(source, 2 * t), shift = AT(source, 2 * t + 1), point = AT(target, t);
            const vec scale = slope_of(raw, zuko, constant);
            mapped[v] = inverse ? (point - shift) / scale : point * scale + shift;
            log_prob[v] += zuko ? soft_clip(raw, constant) : log_of(scale);
        }
        EACH_VECTOR(v) AT(target, t) = mapped[v];
    }
}

INLINE void splines(const struct step *step, vec *target, vec *source, const float *constants,
                    vec *log_prob, int inverse, int zuko, int vectors) {
    const int size = step->sources / step->targets, bins = (size + 1) / 3;
    for (int t = 0; t < step->targets; t++)
        for (int v = 0; v < vectors; v++)
            log_prob[v] +=
                spline(&AT(target, t), &AT(source, size * t), bins, constants, inverse, zuko);
}

INLINE void carry_out(const struct step *step, const struct job *job, vec *log_prob, int vectors) {
    vec *target = (vec *)job->table + step->target * VECTORS;
    vec *source = (vec *)job->table + step->source * VECTORS;
    const float *constants = job->constants + step->constants;
    const float *context = step->context == NO_CONTEXT ? NULL : job->context + step->context;
    const int op = step->op, targets = step->targets;
#define AFFINE_STEP(inverse, zuko) \
    affine(target, source, targets, constants[0], log_prob, inverse, zuko, vectors)

    if (op <= GELU) dense(step, target, source, constants, context, vectors);
    switch (op) {
    case TANH: activate(TANH, target, targets, vectors); break;
    case SILU: activate(SILU, target, targets, vectors); break;
    case GELU: activate(GELU, target, targets, vectors); break;
    case RELU: EACH_TARGET AT(target, t) = rectified(AT(target, t)); break;
    case ELU:
        EACH_TARGET {
            const vec z = AT(target, t);
            AT(target, t) = rectified(z) + (exp_of_negative(MIN(splat(0), z)) - 1);
        }
        break;
    case RECTIFY: EACH_TARGET AT(target, t) = rectified(AT(source, t)); break;
    case GATE: EACH_TARGET AT(target, t) += context[t] * AT(source, t); break;
    case NORMALISE: normalise(target, source, targets, constants, context, vectors); break;
    case GAUSSIAN: EACH_TARGET log_prob[v] -= 0.5f * AT(target, t) * AT(target, t); break;
    case AFFINE: AFFINE_STEP(0, 0); break;
    case INVERSE_AFFINE: AFFINE_STEP(1, 0); break;
    case ZUKO_AFFINE: AFFINE_STEP(0, 1); break;
    case INVERSE_ZUKO_AFFINE: AFFINE_STEP(1, 1); break;
    case SPLINE:
    case INVERSE_SPLINE:
        splines(step, target, source, constants, log_prob, op == INVERSE_SPLINE, 0, vectors);
        break;
    case ZUKO_SPLINE:
    case INVERSE_ZUKO_SPLINE:
        splines(step, target, source, constants, log_prob, op == INVERSE_ZUKO_SPLINE, 1, vectors);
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
