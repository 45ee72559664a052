"""Tracing, exact derivatives, the core's arithmetic, and the errors for what cannot be traced."""

import copy
import math
import operator

import numpy as np
import pytest
from expressions import reading, slopes_by_core, slopes_by_differences
from models import close
from scipy import linalg, special

import robustkf as rk
from robustkf._engine import builds
from robustkf._engine.plan import make_plan
from robustkf._model.nonlinear import graph


def simulated(h, points):
    """The core's values of h. Unlike the signal, they are not rounded by a linearisation."""
    return rk.simulate(reading(h, points).replace(observation_cov=0), 1).observations[:, 0]


UNARY = [
    *(np.sin, np.cos, np.tanh, np.arctan, np.arcsinh, np.abs, np.negative, np.square, np.cbrt),
    *(special.erf, special.erfc, special.expit, special.ndtr, np.deg2rad, np.sinc),
    *(lambda a, f=f: f(np.sin(a)) for f in (np.exp, np.expm1, np.exp2, np.sinh, np.cosh, np.tan)),
    *(lambda a, f=f: f(0.9 * np.sin(a)) for f in (np.arcsin, np.arccos, np.arctanh, np.log1p)),
    *(lambda a, f=f: f(2 + a * a) for f in (np.sqrt, np.log, np.log2, np.log10, np.arccosh)),
    *(lambda a, p=p: (2 + np.cos(a)) ** p for p in (-3, -0.5, 1.5, 0.3, 5)),
    *(lambda a, f=f: a + f(a + 0.01) for f in (np.floor, np.ceil, np.rint, np.trunc, np.sign)),
    lambda a: np.clip(a, -0.5, 0.7),
    lambda a: np.interp(a, [-1, 0.2, 1], [3, 1, 2]),
]
BINARY = [
    *(np.add, np.subtract, np.multiply, np.hypot, np.maximum, np.minimum, np.logaddexp, np.fmax),
    lambda a, b: np.arctan2(a + 0.1, b),
    lambda a, b: a / (1 + b * b),
    lambda a, b: (2 + np.sin(a)) ** np.cos(b),
    lambda a, b: (a + 0.01) % (1 + b * b) + np.fmod(b + 0.01, 0.7) + (a + 0.01) // 0.3,
    lambda a, b: np.where((a > b + 0.01) & ~(b >= 0.4) | (a < -1), a * b, np.copysign(a, b + 0.01)),
]


def expression(rng, depth):
    if not depth:
        i, c = rng.integers(3), rng.uniform(0.5, 1.5)
        return lambda x: c * x[i]
    parts = [expression(rng, rng.integers(depth)) for _ in range(rng.integers(1, 3))]
    operation = rng.choice(UNARY if len(parts) == 1 else BINARY)
    return lambda x: operation(*(part(x) for part in parts))


def check(h, points):
    close(simulated(h, points), [np.ravel(h(x)) for x in points], 1e-12)
    close(slopes_by_core(h, points), [slopes_by_differences(h, x) for x in points], 1e-6)


def test_every_operation(build):
    def h(x):
        return [*(f(x[0]) for f in UNARY), *(f(x[1], x[2]) for f in BINARY)]

    check(h, np.random.default_rng(0).standard_normal((9, 3)))


@pytest.mark.parametrize("seed", range(20))
def test_random_expressions(seed):
    rng = np.random.default_rng(seed)
    rows = [expression(rng, 5) for _ in range(4)]
    check(lambda x: [row(x) for row in rows], rng.standard_normal((5, 3)))


A = np.array([[1.0, 0, 2], [0.5, -1, 3]])


def filled(x):
    out = np.zeros_like(x)
    out[:2] = A @ x
    out[2] = x[0]
    out *= x
    x += 1
    return out + x


ARRAYS = [
    lambda x: A @ x + (x[:2] @ A)[1:],
    lambda x: np.dot(A, np.sin(x)) * x.dot(x),
    lambda x: np.array([[np.cos(x[2]), -np.sin(x[2])], [np.sin(x[2]), 1]]) @ x[:2],
    lambda x: np.linalg.norm(x - A, axis=1) + np.linalg.norm(x, 1) + np.linalg.norm(x, np.inf),
    lambda x: np.linalg.norm(np.array([x[0], x[1]])) + np.linalg.norm([x[0] - 1, x[2]]),
    lambda x: np.sqrt(np.sum((x - A) ** 2, axis=1)) + np.sqrt(((x - A) ** 2).sum(1)),
    lambda x: np.concatenate([x[::-1], [1, x[0] * x[1]], np.cross(x, A[0])]),
    lambda x: np.hstack([x[0], np.exp(x[[2, 0]]), 3.0]),
    lambda x: np.r_[x[:2] ** 2, x[2]],
    lambda x: np.sin(np.stack([x[0], 1.0, x[2]])),
    lambda x: np.where(x > 0, np.sqrt(abs(x)), 2 * x),
    lambda x: np.select([x < -0.5, x < 0.5], [x**2, np.cos(x)], 3),
    lambda x: [
        x.max(),
        np.min(x),
        x.mean(),
        np.prod(x),
        np.std(x),
        sum(x),
        np.trace(np.outer(x, x)),
    ],
    lambda x: np.cumsum(x) * np.diff(x, prepend=0) + np.roll(x, 1) + np.diag(np.diag(x)),
    lambda x: np.polyval([1, -2, 3], x[0]) + np.einsum("ij,j->i", A, x),
    lambda x: np.linalg.solve(A[:, :2], x[:2] ** 2),
    lambda x: x.clip(-0.5, 0.5) + np.maximum(x, 0) + (x > 0.2) * x + np.round(x, 1),
    lambda x: x.reshape(3, 1) * np.float32(2) + np.int64(1),
    lambda x: (2 ** x[0], 1 / x[1], 3 - x[2], 5, np.float64(2) * x[0]),
    lambda x: filled(x.copy()),
    lambda x: (3 * x).astype(int) * x + (x[0] > 0).astype(float) + x[1].copy().clip(min=0).sum(),
    lambda x: np.interp(x, np.uint8([0, 1, 1, 2]), np.uint16([4200, 3000, 20, 9]), left=-1),
    lambda x: np.where(np.isclose(x[0], 0), 1, divmod(x[1], 0.3)[1] * np.isscalar(x[2])),
    lambda x, dt=0.1: dt * copy.deepcopy(x),
]


@pytest.mark.parametrize("h", ARRAYS)
def test_arrays_behave_as_in_numpy(h):
    points = np.random.default_rng(1).standard_normal((5, 3))
    check(h, points)
    close(reading(h, points).observation(points), [np.ravel(h(x)) for x in points], 1e-12)


def ulps(found, exact):
    return np.abs((found - exact) / np.spacing(np.abs(exact).astype(float))).max()


def test_elementary_functions_are_within_a_few_ulps(build):
    rng, long = np.random.default_rng(0), np.longdouble
    wide = rng.standard_normal((4000, 2)) * 10 ** rng.uniform(-300, 300, (4000, 1))
    near = rng.standard_normal((8000, 2)) * 10 ** rng.uniform(-3, 5.5, (8000, 2))
    quarters = np.pi / 2 * rng.integers(-60_000, 60_000, (2000, 2))
    points = np.r_[wide, near, quarters + 0.5 * (quarters == 0)]

    def h(x):
        a, b = x[0], x[1]
        tame = np.clip(b, -744, 709)
        roots = [np.sqrt(abs(a)), np.hypot(a, b), np.log(abs(a)), np.exp(tame)]
        return [np.sin(a), np.cos(a), np.arctan2(a, b), np.floor(a) + 0.5, *roots]

    found = simulated(h, points)
    assert max(map(ulps, found.T, h(points.T.astype(long)))) < 4


def test_special_values_are_numpy_s():
    edges = [0.0, 1, -1, 5e-324, 1e308]
    points = np.array([[a, b] for a in edges for b in edges])

    def h(x):
        return [np.arctan2(x[0], x[1]), np.hypot(x[0], x[1]), np.exp(-abs(x[0])), np.cos(x[1])]

    np.testing.assert_allclose(simulated(h, points), np.array(h(points.T)).T, 1e-15)


def test_constants_zeros_and_shared_terms_cost_nothing():
    def instructions(model):
        tables = model._system.program.tables
        names = [k for k in tables if k.endswith(("values", "slopes", "noises", "by_step"))]
        return {name: tables[name].size // 5 for name in names if tables[name].size}

    M = np.random.default_rng(0).standard_normal((30, 30))
    assert not instructions(reading(lambda x: M @ x + 1, np.zeros(30)))
    once = instructions(reading(lambda x: np.sin(x[0]), np.zeros(30)))
    assert once == {"observation.values": 1, "observation.slopes": 1}
    padded = reading(
        lambda x: np.sin(0 * x[1] + x[0] ** 1) * np.cos(0) + 0 * M[0] @ x, np.zeros(30)
    )
    assert instructions(padded) == once
    twice = reading(lambda x: [np.sin(x[0] + x[1]), np.sin(x[1] + x[0])], np.zeros(2))
    assert instructions(twice)["observation.values"] == 3  # a sum, a sine and a copy


def branches(x, u):
    if x[0] > 0:
        return x
    return -x


def uses_math(x, u):
    return [math.sin(x[0]), x[1]]


def fills_floats(x, u):
    out = np.zeros(2)
    out[0] = x[1]
    return out


def adds_in_place(x, u):
    total = np.zeros(2)
    total += x
    return total


def is_too_long(x, u):
    return [x[0], x[1], x[0] + x[1]]


def swallows(x, u):
    try:
        return [math.log(x[0]), x[1]]
    except TypeError:
        return [0, 0]


def forgets(x, u):
    x[0] + x[1]


@pytest.mark.parametrize(
    ("f", "kind", "words"),
    [
        (branches, TypeError, r"`if x\[0\] > 0:`, branches.*np.where"),
        (lambda x, u: [max(x[0], 0), x[1]], TypeError, "np.maximum"),
        (uses_math, TypeError, r"`return \[math.sin.*np.sin"),
        (swallows, TypeError, "math.log.*np.sin"),
        (lambda x, u: x[0] * np.matrix(A[:, :2]), TypeError, "np.matrix"),
        (lambda x, u: x + np.mean(x, dtype=int), TypeError, "would round"),
        (lambda x, u: x.astype(np.float16), TypeError, "rounds to float16"),
        (lambda x, u: x & 1, TypeError, r"bit operation to a float.*astype\(int\)"),
        (lambda x, u: x.astype(int) % (2**60 + 1), TypeError, "a double cannot hold"),
        (lambda x, u: operator.iadd(x > 0, x), TypeError, "bool in place to float64"),
        (lambda x, u: np.array([x[0] > 0, 0.5]) + np.array([x[1] > 0, 1]), TypeError, "np.stack"),
        (lambda x, u: x * np.linalg.norm(np.outer(x, x), 2), TypeError, "singular values"),
        (lambda x, u: linalg.expm(np.outer(x, x))[0], TypeError, "scipy's .*plain numbers"),
        (fills_floats, TypeError, r"`out\[0\] = x\[1\]`.*dtype=object"),
        (adds_in_place, TypeError, r"`total \+= x`.*a = a \+ b"),
        (lambda x, u: np.array([x[0], x[1]], float), TypeError, "dtype=float"),
        (lambda x, u: A[int(x[0]), :2], TypeError, "index.*inputs"),
        (lambda x, u: A[x[0], :2], ValueError, "index.*inputs"),
        (lambda x, u: special.gamma(x), TypeError, "gamma, which cannot be traced"),
        (lambda x, u: np.linalg.eigh(np.outer(x, x))[0], TypeError, "norm, solve and inv"),
        (lambda x, u: np.sin(np.array([x[0], 1.0])), TypeError, "np.stack"),
        (lambda x, u: x * 1j, TypeError, "real number"),
        (is_too_long, ValueError, r"`return \[x\[0\], x\[1\], x.*returns 3 value.*for 2"),
        (lambda x, u: np.outer(x, x), ValueError, r"shape \(2, 2\)"),
        (lambda x, u: [x[:1], x[1]], TypeError, "np.hstack"),
        (forgets, TypeError, "None"),
        (lambda x, u: x + u[0], ValueError, "u has 0 .pass inputs"),
        (lambda x, u: [x[1], x[2]], ValueError, "x has 2 value"),
    ],
)
@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_errors_name_the_line_and_the_cure(f, kind, words):
    with pytest.raises(kind, match=rf"^transition.*line \d+ of .*test_tracing.*{words}"):
        rk.NonlinearModel(f, lambda x: x, 1, 1, initial_cov=np.eye(2))


def test_the_size_of_a_program_is_limited(monkeypatch):
    def h(x):
        for _ in range(40):
            x = np.sin(x) * x[::-1]
        return x

    reading(h, [1, 2])
    for most in (100, 300):  # too few for the function, and for its derivatives
        monkeypatch.setattr(graph, "MOST_OPERATIONS", most)
        with pytest.raises(ValueError, match=f"more than {most} operations"):
            reading(lambda x, most=most: h(x) + most, [1, 2])


def test_the_core_checks_every_number_of_a_program():
    model = reading(lambda x, u: [np.hypot(*x) * u[0], 2 * x[0]], [1, 2], inputs=[1])
    plan, build, y = make_plan(model._system), builds.one_lane(), np.ones((1, 3, 2))
    inputs, program = plan.inputs(build, y), model._system.program
    changes = [{"registers": 3}, {"operation.hypot": 0}, {"n_inputs": 2}]
    for bad in (-1, 1e6, np.nan):
        changes += [{name: bad} for name in program.settings if name.endswith("_at")]
        for name, table in program.tables.items():
            for i in range(0, table.size, 2 if name == "constants" else 1):
                changes.append({name: np.where(np.arange(table.size) == i, bad, table)})
    assert not builds.core.run(build["engine.estimate"], inputs, {}, 0, 1, None)
    for change in changes:
        with pytest.raises(ValueError, match="does not fit"):
            builds.core.run(build["engine.estimate"], inputs | change, {}, 0, 1, None)
