/* The Python module. Programs come from files, so every step is checked against its buffers. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "kernel.h"

struct engine {
    const char *name;
    void (*run)(const struct job *);
};

/* Those that this processor runs, fastest first. */
static struct engine engines[3];
static int engine_count;

static void find_engines(void) {
    engine_count = 0;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        engines[engine_count++] = (struct engine){"avx512", run_avx512};
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        engines[engine_count++] = (struct engine){"avx2", run_avx2};
#endif
    engines[engine_count++] = (struct engine){"baseline", run_baseline};
}

static int within(int64_t start, int64_t count, int64_t size) {
    return start >= 0 && count >= 0 && start <= size && count <= size - start;
}

/* How many constants a step reads; -1 if its sizes do not suit its operation. */
static int64_t constants_read(const struct step *step) {
    const int64_t targets = step->targets, sources = step->sources;
    switch (step->op) {
    case LINEAR: case TANH: case RELU: case ELU: case SILU: case GELU:
        return targets * (sources + 1);
    case RECTIFY: return sources == targets ? 0 : -1;
    case GATE: return sources == targets && step->context != NO_CONTEXT ? 0 : -1;
    case NORMALISE: return sources == targets && step->context != NO_CONTEXT ? targets + 1 : -1;
    case GAUSSIAN: return 0;
    case AFFINE: case INVERSE_AFFINE: case ZUKO_AFFINE: case INVERSE_ZUKO_AFFINE:
        return sources == 2 * targets ? 1 : -1;
    case SPLINE: case INVERSE_SPLINE: case ZUKO_SPLINE: case INVERSE_ZUKO_SPLINE:
        return sources >= 5 * targets && (sources + targets) % (3 * targets) == 0 ? 4 : -1;
    default: return -1;
    }
}

static int fits(const struct job *job, int64_t rows, int64_t constants, int64_t context) {
    for (const struct step *step = job->steps; step < job->steps + job->step_count; step++) {
        if (step->targets < 1 || !within(step->target, step->targets, rows) ||
            !within(step->source, step->sources, rows) ||
            !within(step->constants, constants_read(step), constants) ||
            (step->context != NO_CONTEXT && !within(step->context, step->targets, context)))
            return 0;
    }
    return rows <= INT32_MAX / ROW_BYTES && within(job->result, job->dim, rows);
}

static PyObject *run_job(const char *name, struct job *job, size_t rows) {
    const struct engine *engine = engines;
    while (engine < engines + engine_count && strcmp(engine->name, name)) engine++;
    if (engine == engines + engine_count)
        return PyErr_Format(PyExc_ValueError, "no engine named %s", name);
    if (posix_memalign(&job->table, ROW_BYTES, rows * ROW_BYTES)) return PyErr_NoMemory();
    Py_BEGIN_ALLOW_THREADS
    engine->run(job);
    Py_END_ALLOW_THREADS
    free(job->table);
    return Py_BuildValue("");
}

static PyObject *run(PyObject *module, PyObject *args) {
    const char *name;
    Py_ssize_t rows, result, size = sizeof(float);
    Py_buffer steps, constants, context, points, log_prob;
    if (!PyArg_ParseTuple(args, "sy*y*nny*w*w*", &name, &steps, &constants, &rows, &result,
                          &context, &points, &log_prob))
        return NULL;
    struct job job = {
        .steps = steps.buf, .step_count = steps.len / sizeof(struct step), .result = result,
        .constants = constants.buf, .context = context.buf,
        .dim = log_prob.len ? points.len / log_prob.len : 0, .n = log_prob.len / size,
        .points = points.buf, .log_prob = log_prob.buf,
    };
    PyObject *outcome = NULL;
    if (context.itemsize != size || points.itemsize != size)
        PyErr_SetString(PyExc_TypeError, "its numbers are not float32");
    else if (!fits(&job, rows, constants.len / size, context.len / size))
        PyErr_SetString(PyExc_ValueError, "the sizes of its layers do not fit together");
    else
        outcome = run_job(name, &job, rows);
    Py_buffer *held[] = {&steps, &constants, &context, &points, &log_prob};
    for (size_t i = 0; i < sizeof held / sizeof *held; i++) PyBuffer_Release(held[i]);
    return outcome;
}

static PyObject *supported(PyObject *module, PyObject *unused) {
    PyObject *names = PyTuple_New(engine_count);
    for (int i = 0; names && i < engine_count; i++) {
        PyObject *name = PyUnicode_FromString(engines[i].name);
        if (!name || PyTuple_SetItem(names, i, name)) Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef functions[] = {
    {"run", run, METH_VARARGS,
     "run(engine, steps, constants, rows, result, context, points, log_prob)"},
    {"supported", supported, METH_NOARGS, "The engines that this processor runs, fastest first."},
    {NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_methods = functions,
};

PyMODINIT_FUNC PyInit__kernel(void) {
    find_engines();
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "OP_COUNT", OP_COUNT)) Py_CLEAR(module);
    return module;
}
