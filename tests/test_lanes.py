"""The lanes compiler against XLA, on functions that know nothing of flight."""

import itertools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxuq as jq
from jaxuq.execution import driver
from jaxuq.execution.lanes import primitives
from jaxuq.execution.program import Task

EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 1.5, 2.5, -2.5, 3.0, np.pi / 2, -np.pi, 0.999, 1e-8]
EDGES += [1e-150, 37.7, -700.0, 709.7, 710.0, 2e6, 2.0**31, -(2.0**63), 1e22, 1e150]
EDGES += [np.inf, -np.inf, np.nan]
PAIRS = np.array(list(itertools.product(EDGES, repeat=2))).T
TABLE = np.arange(24.0).reshape(6, 4) ** 1.5


def run(function, columns, backend="lanes", shared=()):
    def task(shared, own, using):
        return using.vmap(lambda own: function(*own, *shared))(own)

    found, ran = driver.run([Task(task, shared)], list(np.array(columns, float)), backend)
    assert ran == backend
    return found


def agree(function, columns, shared=(), rtol=1e-13, atol=1e-300):
    ours, theirs = (run(function, columns, backend, shared) for backend in ("lanes", "xla"))
    assert ours.keys() == theirs.keys()
    for name, truth in theirs.items():
        assert ours[name].dtype == truth.dtype, name
        loose = 1e-5 if truth.dtype == np.float32 else rtol
        if truth.dtype.kind == "f":
            np.testing.assert_allclose(ours[name], truth, loose, atol, err_msg=name)
        else:
            np.testing.assert_array_equal(ours[name], truth, name)


def each(names, *args, home=lax):
    return {name: getattr(home, name)(*args) for name in names.split()}


def reals(x, y):
    found = each("abs neg sign floor ceil sqrt rsqrt square exp log sin cos tan is_finite", x)
    found |= each("acos acosh asin asinh atan atanh cbrt cosh erf erfc expm1 log1p sinh tanh", x)
    found |= each("logistic stop_gradient", x) | {"lgamma": lax.lgamma(abs(x) + 3)}
    found |= each("add sub mul div rem max min atan2 pow eq ne lt le gt ge", x, y)
    found |= {"sign of zero": jnp.arctan2(-x - y, -1.0), "of a product": jnp.arctan2(-x * y, -1.0)}
    found |= {f"power {n}": x**n for n in (-2, -1, 0, 1, 2, 3, 6)}
    found |= {f"round {way}": lax.round(x, way) for way in lax.RoundingMethod}
    found |= {str(kind): x.astype(kind) for kind in (bool, "int8", "int32", "int64", "uint32")}
    found |= {"clamp": lax.clamp(y, x, 2.0), "single": x.astype("float32") * np.float32(3)}
    found |= each("exp2 log2 log10", x, home=jnp) | each("hypot logaddexp mod", x, y, home=jnp)
    return found | {"after": lax.nextafter(x, y), "after32": lax.nextafter(*singles(x, y))}


def singles(*values):
    return [value.astype("float32") for value in values]


def wholes(x, y):
    found = {}
    for kind in ("int8", "int32", "int64", "uint32"):
        a, b = x.astype(kind), y.astype(kind)
        results = each("add sub mul div rem max min eq lt ge bitwise_and bitwise_or", a, b)
        results |= each("sign bitwise_not", a) | {"xor": a ^ b, "real": a.astype(float)}
        results |= {"floor": a // b, "select": lax.select_n((a % 3).astype("int32"), x, y, x * y)}
        found |= {f"{name} {kind}": value for name, value in results.items()}
    p, q = x > 0, y > 1
    return found | each("bitwise_and bitwise_or bitwise_xor eq ne lt ge max min", p, q)


def shapes(x, y):
    v = jnp.stack([x, y, 1.0, -x, 2.0, x * y])
    m = v.reshape(2, 3)
    found = each("sum prod max min argmax argmin cumsum cumprod any all flip", v, home=jnp)
    found |= {"cummax": lax.cummax(m, 1, reverse=True), "cummin": lax.cummin(m, 0)}
    found |= {"transpose": m.T, "tile": jnp.tile(m, (2, 1)), "slice": v[1:5:2], "rows": m.sum(0)}
    found |= {"pad": lax.pad(m, y, [(1, -1, 1), (-1, 2, 0)]), "join": jnp.concatenate([m, m], 1)}
    found |= {
        "split": jnp.split(v, [2])[1],
        "unstack": jnp.unstack(m)[1],
        "iota": x * jnp.arange(3),
    }
    found |= {"squeeze": v[:1].squeeze(), "empty": v[:0].sum() + x, "eye": jnp.eye(2) * y}
    found |= {"diagonal": jnp.diag(m[:, :2]), "largest of none": jnp.max(v[:0], initial=1.0) + x}
    tame = jnp.clip(m, -5, 5)
    return found | {"dot": tame @ tame.T, "batched": jnp.einsum("ij,ij->i", tame, tame)}


def indexing(x, y, table):
    i, j, own = x.astype(int), y.astype("int32"), jnp.arange(7.0) * jnp.clip(y, -5, 5)
    found = {
        "shared": table[i, j],
        "own": own[i],
        "fixed": jnp.asarray(TABLE)[j],
        "few": own[:3][i],
    }
    found |= {"slice": lax.dynamic_slice(table, (i, i), (2, 3)), "column": table[:, j]}
    found |= {"update": lax.dynamic_update_slice(own, jnp.stack([x, y]), (i,))}
    found |= {"several": table[jnp.stack([i, i % 3]), jnp.stack([j, j % 2])]}
    for mode in ("clip", "fill"):
        found[f"get {mode}"] = table.at[i, j].get(mode=mode)
        for name in ("set", "add", "subtract", "multiply", "max", "min"):
            found[f"{name} {mode}"] = getattr(own.at[j], name)(x, mode=mode)
    grid = table[:, 1]
    found |= {"interp": jnp.interp(x, grid, table[:, 2]), "search": jnp.searchsorted(grid, y)}
    return found | {"right": jnp.searchsorted(grid, x, side="right", method="compare_all")}


def control(x, y):
    def collatz(state):
        n, steps = state
        return jnp.where(n % 2 == 0, n // 2, 3 * n + 1), steps + 1

    def stage(carry, row):
        a, b, c = carry
        inner = lax.while_loop(lambda z: (z > row) & (z < 1e9), lambda z: z / 2, abs(a))
        return (inner + y, a, b), (c * row, inner)

    n = jnp.clip(jnp.nan_to_num(abs(x)), 1, 1e4).astype(int)
    found = {"steps": lax.while_loop(lambda s: s[0] > 1, collatz, (n, 0))[1]}
    for way in (False, True):
        last, rows = lax.scan(stage, (x, y, 1.0), jnp.arange(1.0, 6.0), reverse=way)
        found |= {f"last {way}": jnp.stack(last), f"rows {way}": jnp.stack(rows)}
    sides = [jnp.sin, lambda z: lax.fori_loop(0, n % 5, lambda i, a: a * 0.5 + i, z), jnp.exp]
    found["switch"] = lax.switch(y.astype("int32"), sides, jnp.clip(x, -9, 9))
    found["cond"] = lax.cond(x > y, lambda: lax.cond(y > 0, lambda: x, lambda: y), lambda: -x)
    found["none"] = lax.scan(lambda c, _: (c + 1, c), x, length=0)[0]
    return found | {"long": lax.scan(lambda c, _: ((c[1], c[0] + 1), c[0]), (x, y), length=70)[1]}


@pytest.mark.parametrize("function", [reals, wholes, shapes, control])
def test_primitives_on_edge_values(function):
    # Far out, XLA's hyperbolic functions lose a few digits, and it flushes tiny singles to zero.
    agree(function, PAIRS, rtol=1e-12, atol=2e-38)


def test_indices_are_clamped_or_dropped_as_in_jax():
    agree(indexing, PAIRS, (TABLE,))


def test_the_edge_tests_leave_out_no_primitive(monkeypatch):
    from jaxuq.execution.lanes import translate

    seen, apply = set(), translate._apply
    monkeypatch.setattr(translate, "_apply", lambda n, *a: (seen.add(n), apply(n, *a))[1])
    for function in (reals, wholes, shapes, control):
        run(function, PAIRS[:, :1])
    run(indexing, PAIRS[:, :1], shared=(TABLE,))
    # These belong to one version of JAX, to derivatives, or to diffrax: other tests meet them.
    elsewhere = (
        "unvmap select_if copy optim name pin nonbatch add_any one_minus fmul poly log2 eq_to"
    )
    missing = {name.replace("-", "_") for name in primitives.RULES}
    missing -= {name.replace("-", "_") for name in seen}
    assert not {name for name in missing if not name.startswith(tuple(elsewhere.split()))}


@pytest.mark.parametrize(
    "name, low, high", [("exp", -700, 700), ("log", 0, 9), ("sin", -1e6, 1e6), ("cos", -7, 7)]
)
def test_polynomials_are_right_to_rounding(name, low, high):
    x = np.random.default_rng(0).uniform(low, high, 20_000)
    found = run(lambda x: {"y": getattr(jnp, name)(x)}, [x])["y"]
    np.testing.assert_array_max_ulp(found, getattr(np, name)(x), 3)


UNARY = [jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, operator.neg, lambda x: jnp.exp(-x * x)]
UNARY += [lambda x: jnp.log(1 + x * x), lambda x: jnp.sqrt(1 + x**2), lambda x: 0.3 * x + 1]
BINARY = [operator.add, operator.sub, operator.mul, jnp.maximum, lambda a, b: a / (2 + b * b)]
BINARY += [lambda a, b: jnp.where(a > 0.1234, b, -a), lambda a, b: jnp.interp(a, *TABLE.T[:2]) * b]


def random_program(seed, values, depth=0):
    """Three results of `values`. Loops and branches hold further programs, which see them all."""
    rng, values = np.random.default_rng(seed), list(values)
    for _ in range(8):
        a, b, c = (values[i] for i in rng.integers(len(values), size=3))
        kind, child = rng.integers(11 if depth < 2 else 7), int(rng.integers(2**31))

        def body(carry, *more, child=child, around=(a, c)):
            found = random_program(child, [*carry, *more, *around], depth + 1)
            return tuple(map(jnp.sin, found))

        if kind < 3:
            values.append(UNARY[rng.integers(len(UNARY))](a))
        elif kind < 7:
            values.append(BINARY[rng.integers(len(BINARY))](a, b))
        elif kind == 7:
            values += lax.cond(a > 0.321, body, lambda carry: carry[::-1], (a, b, c))
        elif kind == 8:
            values += lax.fori_loop(
                0, (2 + 2 * jnp.sin(b)).astype(int), lambda _, s: body(s), (a, b, c)
            )
        elif kind == 9:  # values that shift along
            last, rows = lax.scan(lambda s, r: ((body(s, r)[0], *s[:2]), s[2]), (a, b, c), TABLE[0])
            values += [*last, rows[(4 * jnp.sin(a)).astype(int)]]
        else:
            values.append(jax.jvp(lambda z, b=b: body((z, b))[0], (a,), (c,))[1])
    return values[-1], values[-2] + values[len(values) // 2], values[-3] * values[0]


def agree_with_derivatives(function, seed):
    def task(shared, own, using):
        def moved(shift):
            found = using.vmap(lambda x: function(x + shift, shared))
            return (found(jnp.stack(own, -1)),) * 2

        slopes, values = using.jacfwd(moved, has_aux=True)(jnp.zeros(3))
        return {"values": values, "slopes": jnp.moveaxis(slopes, -1, 0)}

    own = list(np.random.default_rng(seed).normal(size=(3, 37)))
    ours, theirs = (driver.run([Task(task, np.array(0.7))], own, b)[0] for b in ("lanes", "xla"))
    assert np.ptp(theirs["slopes"]) > 0
    for name, truth in theirs.items():
        np.testing.assert_allclose(ours[name], truth, 1e-9, 1e-11)


@pytest.mark.parametrize("seed", range(8))
def test_random_programs_and_their_derivatives(seed):
    agree_with_derivatives(lambda x, shared: jnp.stack(random_program(seed, [*x, shared])), seed)


def shuffled(rng, c, x):
    """A carried value, most often passed on unchanged."""
    a, b = (c[i] for i in rng.integers(len(c), size=2))
    return [a, a, a, lax.stop_gradient(a), 0.5 * jnp.sin(a + b), 0.5 * a + x][rng.integers(6)]


@pytest.mark.parametrize("seed", range(4))
def test_a_loop_reads_what_it_carried_before_it_overwrites_it(seed):
    def loops(x):
        found = []
        for i, length in enumerate([2, 3, 6, 65] * 2):

            def body(c, _, i=i):
                rng = np.random.default_rng([seed, i])
                return tuple(shuffled(rng, c, x[0]) for _ in c), shuffled(rng, c, x[1])

            first = (x[0], x[1], jnp.array(0.3), x[0] * x[1])
            last, rows = lax.scan(body, first, length=length)
            again = lax.fori_loop(0, (3 + x[1]).astype(int), lambda _, c, f=body: f(c, 0)[0], first)
            found += [*last, rows, *again]
        return jnp.hstack(found)

    agree_with_derivatives(lambda x, _: loops(x), seed)


def test_a_lane_that_loops_long_or_fails_spoils_no_other():
    def count(x):
        last = lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] - 1, s[1] + 1 / s[0]), (x, 0.0))
        return {"sum": last[1] + jnp.log(x)}

    x = np.array([3.0, 2e6, np.nan, 4.0, -1.0, 1.0, 2.0, 0.0, 3.0])
    with np.errstate(all="ignore"):
        truth = [np.sum(1 / np.arange(2, np.nan_to_num(n) + 1)) for n in x] + np.log(x)
    np.testing.assert_allclose(run(count, [x])["sum"], truth, 1e-12)


@pytest.mark.parametrize(
    "function, named",
    [
        (lambda x: jnp.sort(jnp.stack([x, 1.0]))[0], "'sort'"),
        (lambda x: abs(x * 1j), "complex"),
        (lambda x: jax.pure_callback(np.cbrt, x, x, vmap_method="expand_dims"), "'pure_callback'"),
    ],
)
def test_what_lanes_lack_is_named_or_left_to_xla(function, named):
    def task(_, own, using):
        return {"y": using.vmap(function)(own)}

    with pytest.raises(jq.JaxuqError, match=f'{named}.*backend="auto"'):
        driver.run([Task(task, ())], np.array([0.125, 1.0]), "lanes")
    found, backend = driver.run([Task(task, ())], np.array([1.0, 1.0]), "auto")
    assert backend == "xla"
    np.testing.assert_allclose(found["y"], 1.0)
