"""Each engine's steps against closed forms, well past the range that a trained network reaches."""

import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, ndtr, softplus

from cp4sbi_cli.posteriors.tuned.engine import engines, runner
from cp4sbi_cli.posteriors.tuned.program import GELU_SCALE, Op, ProgramWriter, Step

MAGNITUDES = np.geomspace(1e-20, 1e20, 4001)
VALUES = np.concatenate([-MAGNITUDES, [0], MAGNITUDES], dtype=np.float32)
NO_CONTEXT = np.zeros(0, np.float32)


@pytest.fixture(params=engines())
def engine(request, monkeypatch):
    monkeypatch.setenv("CP4SBI_ENGINE", request.param)
    return request.param


@pytest.mark.skipif(sys.platform == "win32" or not shutil.which("cc"), reason="no C compiler")
def test_the_kernel_was_built():
    assert "baseline" in engines(), "its build failed: see pip install --verbose"


def test_a_kernel_from_other_source_is_not_used(monkeypatch):
    kernel = pytest.importorskip("cp4sbi_cli.posteriors.tuned._kernel")
    monkeypatch.delattr(kernel, "OP_COUNT")
    assert engines() == ("numpy",)


def tanh_program():
    writer = ProgramWriter(1)
    result = writer.reserve(1)
    writer.dense(Op.TANH, result, writer.points, np.ones((1, 1)), np.zeros(1))
    return writer.finish(result)


def test_tanh(engine):
    points = VALUES[None].copy()
    runner(tanh_program())(NO_CONTEXT, points)
    np.testing.assert_allclose(points[0], np.tanh(VALUES.astype(float)), rtol=0, atol=4e-7)


@pytest.mark.parametrize(
    ("op", "exact", "error"),
    [
        (Op.TANH, np.tanh, 4e-7),
        (Op.ELU, lambda z: np.where(z > 0, z, np.expm1(z)), 3e-7),
        (Op.SILU, lambda z: z * expit(z), 3e-6),
        (Op.GELU, lambda z: 2 * z * ndtr(z / GELU_SCALE), 2e-4),
    ],
)
def test_activations_of_an_odd_number_of_units(op, exact, error, engine):
    writer = ProgramWriter(3)
    result = writer.reserve(3)
    writer.dense(op, result, writer.points, np.eye(3), np.zeros(3))
    points = np.random.default_rng(0).uniform(-12, 12, (3, 20_000)).astype(np.float32)
    expected = exact(points.astype(float))
    runner(writer.finish(result))(NO_CONTEXT, points)
    np.testing.assert_allclose(points, expected, rtol=2e-7, atol=error)


def test_the_affine_step_keeps_its_precision_at_any_scale(engine):
    writer = ProgramWriter(3)
    writer.add(Op.AFFINE, writer.points[:1], writer.points[1:], [1e-3])
    points = np.array([np.ones_like(VALUES), VALUES, np.zeros_like(VALUES)])
    log_scale = runner(writer.finish(writer.points))(NO_CONTEXT, points)
    scale = softplus(VALUES.astype(float)) + 1e-3
    np.testing.assert_allclose(points[0], scale, rtol=1e-6)
    np.testing.assert_allclose(log_scale, np.log(scale), rtol=1e-6, atol=1e-6)


def test_a_spline_inverts_and_is_the_identity_from_its_bound_outwards(engine):
    def run(op, points):
        writer = ProgramWriter(15)
        writer.add(op, writer.points[:1], writer.points[1:], [3, 1e-3, 1e-3, 1e-3])
        return runner(writer.finish(writer.points))(NO_CONTEXT, points)

    table = np.random.default_rng(0).normal(0, 0.5, (15, 4001)).astype(np.float32)
    start = table[0] = np.linspace(-4, 4, 4001, dtype=np.float32)
    forward, backward = table.copy(), table.copy()
    log_slope = run(Op.SPLINE, forward)
    outside = np.abs(start) >= 3
    np.testing.assert_allclose(forward[0, outside], start[outside], atol=1e-5)
    np.testing.assert_allclose(log_slope[outside], 0, atol=1e-4)
    assert np.abs(forward[0] - start).max() > 1
    backward[0] = forward[0]
    np.testing.assert_allclose(run(Op.INVERSE_SPLINE, backward), log_slope, atol=1e-4)
    np.testing.assert_allclose(backward[0], start, atol=1e-4)


@pytest.mark.parametrize("field", Step._fields)
@pytest.mark.parametrize("value", [-2, 99, 2**31 - 1])
def test_the_kernel_refuses_a_step_that_reaches_outside_its_arrays(field, value, monkeypatch):
    pytest.importorskip("cp4sbi_cli.posteriors.tuned._kernel")
    monkeypatch.setenv("CP4SBI_ENGINE", "baseline")
    program = tanh_program()
    step = Step(*program.steps[0])._replace(**{field: value})
    with pytest.raises(ValueError, match="do not fit"):
        runner(replace(program, steps=np.array([step], np.int32)))(NO_CONTEXT, VALUES[None].copy())
