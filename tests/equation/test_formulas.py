import math

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from deep2bsde_cli.equation.compiler import Compiler
from deep2bsde_cli.equation.file import equation_from_data
from deep2bsde_cli.equation.terms import Program
from deep2bsde_cli.errors import InputError

DIM, POINTS = 3, 3  # equal on purpose: mixing up the two axes must show in the values
RANDOM = np.random.default_rng(0)
INPUTS = {name: RANDOM.normal(size=(POINTS, DIM)) for name in ("x", "grad")}
INPUTS |= {name: RANDOM.normal(size=POINTS) for name in ("t", "u")} | {"hess": RANDOM.normal(size=(POINTS, DIM, DIM))}
INPUTS["hess_diag"] = INPUTS["hess"].diagonal(axis1=1, axis2=2).copy()
NUMPY = {name: getattr(np, name) for name in ("abs", "exp", "log", "sqrt", "sin", "cos", "tanh", "where")}
NUMPY |= {name: getattr(np, name) for name in ("sum", "mean", "prod", "dot", "trace", "pi")}
NUMPY |= {
    "norm": np.linalg.norm,
    "relu": lambda a: np.maximum(a, 0),
    "sigmoid": lambda a: 1 / (1 + np.exp(-a)),
    "max": lambda a, b=None: np.max(a) if b is None else np.maximum(a, b),
    "min": lambda a, b=None: np.min(a) if b is None else np.minimum(a, b),
    "index": np.arange(float(DIM)),
    "dim": DIM,
    "horizon": 1.0,
}


def compiled(text, **params):
    inputs = {name: torch.tensor(values) for name, values in INPUTS.items()}
    return Program(Compiler(DIM, params=params, text=text).compile("f", text))(inputs["x"], **inputs).numpy()


def direct(text):
    with np.errstate(all="ignore"):
        points = [{name: values[k] for name, values in INPUTS.items()} for k in range(POINTS)]
        return np.array([eval(text, NUMPY | point) for point in points], dtype=float)


LEAVES = [["t", "u", "pi", "dim", "horizon", "2", "0.5", "1e-1"], ["x", "grad", "hess_diag", "index"], ["hess"]]
# In a template, S stands for the rank being made, L for that or a lower one, and 0, 1, 2 for those ranks.
ANY_RANK = ["({S} + {L})", "({L} - {S})", "({S} * {L})", "({L} / (1 + abs({S})))", "-{S}", "{S} ** 2", "({S} % 0.77)"]
ANY_RANK += ["(1 + abs({L})) ** sin({S})", "max({S}, {L})", "min({L}, {S})", "where({L} > 0.123, {S}, {L})"]
ANY_RANK += ["relu({S})", "sigmoid({S})", "tanh({S})", "cos({S})", "exp(sin({S}))", "log(1 + sqrt(abs({S})))"]
ANY_RANK += ["(({S} <= 0.321) * {L} + 0.0)"]
BY_RANK = [
    ["sum({1})", "mean({2})", "prod({1})", "norm({2})", "max({1})", "min({2})", "dot({1}, {1})", "trace({2})"],
    ["({2} @ {1})", "({1} @ {2})", "({2})[1]", "({2})[:, -1]", "({1})[::-1]"],
    ["({2} @ {2})", "(({1})[:, None] * {1})", "(({1})[None, :] + {2})"],
]
BY_RANK[0] += ["({1})[-1]", "({2})[0, 2]", "({2})[1, 1]", "sum(({1})[1:])", "sum(({2})[:2, 1:])"]


@st.composite
def formulas(draw, rank, depth=3):
    if depth == 0:
        return draw(st.sampled_from(LEAVES[rank]))
    first, *pieces = draw(st.sampled_from(ANY_RANK + 2 * BY_RANK[rank])).split("{")
    for piece in pieces:
        own = {"S": rank, "L": draw(st.integers(0, rank))}.get(piece[0], piece[0])
        first += f"({draw(formulas(int(own), draw(st.integers(0, depth - 1))))}){piece[2:]}"
    return first


@settings(max_examples=400)
@given(st.integers(0, 2).flatmap(formulas))
def test_random_formulas_agree_with_numpy(text):
    expected = direct(text)
    assume(np.isfinite(expected).all())
    np.testing.assert_allclose(compiled(text), expected, rtol=1e-8, atol=1e-9)


TOKENS = [*"xtu()[],:+-*/%@^<>=.'# \n\\0129e_−", "**", "hess", "sum", "max", "where", "None", "lambda", "if", "dim"]


@settings(max_examples=1000)
@given(st.text(max_size=20) | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join))
def test_random_text_gives_a_result_or_a_clean_error(text):
    try:
        values = compiled(text)
    except InputError as error:
        assert str(error).startswith("f: ")
    else:
        assert len(values) == POINTS


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 * 3^2", 18),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("1 + 2^-1", 1.5),
        ("3 − 2 × 2", -1),
        ("-.5 + 1e2", 99.5),
        ("1 < 2 < 2", 0),
        ("sum(index >= 1)", 2),
        ("max(1, 5, 3)", 5),
        ("[[1, 2], [3, 4]][1, 0]", 3),
        ("sum(index[(index + 1) % dim] * index)", 2),
        ("2 *\n  pi", 2 * math.pi),
    ],
)
def test_values(text, value):
    assert compiled(text) == pytest.approx([value] * POINTS)


def test_params_may_be_lists_formulas_and_named_lambda():
    params = {"lambda": "2 * w[1]", "w": [1, "1 / 4", "u"], "σ": 3}
    assert compiled("lambda + σ + w[2]", **params) == pytest.approx(3.5 + INPUTS["u"])


def test_a_param_in_another_case_serves_only_if_that_is_unambiguous():
    assert compiled("rate", RATE=2)[0] == 2
    with pytest.raises(InputError, match="unknown name 's'"):
        compiled("S + s", S=2)


def test_params_that_double_each_other_cost_one_step_each():
    params = {"p0": "u"} | {f"p{k}": f"(p{k - 1} + p{k - 1}) / 2" for k in range(1, 2000)}
    assert compiled("p1999", **params) == pytest.approx(INPUTS["u"])


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.__class__",
        "x.sum()",
        "open('f')",
        "(lambda: 1)()",
        "[a for a in x]",
        "'text'",
        "f'{x}'",
        "(a := 1)",
        "sum(x, dim=0)",
        "sum(*x)",
        "sum",
        "1j",
        "True",
        "x[u]",
        "{1: 2}",
        "1 # + 2",
    ],
)
def test_a_formula_reaches_only_its_names_and_functions(text):
    with pytest.raises(InputError, match=r"^f: "):
        compiled(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9**9**9", "limit of 1e308"),
        ("1e999", "limit of 1e308"),
        ("9" * 400, "limit of 1e308"),
        ("(" * 300 + "1" + ")" * 300, "limit of 200 levels"),
        ("-" * 5000 + "1", "limit of 200 levels"),
        ("+".join("u" * 4000), "limit of 200 levels"),
        ("1 + " * 3000 + "1", "limit of 10000 characters"),
        ("x[3]", "index 3 is out of range"),
        ("hess[3, 3]", "index 3 is out of range"),
        ("x[1:9]", "out of range"),
        ("x[0.5]", "whole number"),
        ("x + x[1:]", "a vector of 3 and a vector of 2"),
        ("hess[None]", "three axes"),
        ("gard[0]", "Did you mean 'grad'"),
        ("T - t", "Did you mean 'horizon'"),
        ("sqr(u)", "Did you mean 'sqrt'"),
        ("0,5 * u", "decimals with a point"),
        ("0,05 * u", "decimals with a point"),
        ("1 if u else 2", "where"),
    ],
    ids=lambda text: text[:20],
)
def test_messages(text, message):
    with pytest.raises(InputError, match=message):
        compiled(text)


def test_a_message_points_at_the_place():
    for text, culprit in [("x^2 − * 3", "*"), ("π * x^2 + qq", "q")]:
        with pytest.raises(InputError) as caught:
            compiled(text)
        *_, formula, pointer = str(caught.value).splitlines()
        assert formula[pointer.index("^")] == culprit


@pytest.mark.parametrize(
    ("f", "dense", "reads_u"),
    [
        ("trace(hess) + hess[1, 1] + sum(hess_diag)", False, False),
        ("hess[0, 1] + u", True, True),
        ("trace(matrix)", False, False),
        ("x @ matrix @ x", True, False),
    ],
)
def test_compiler_tells_what_f_reads(f, dense, reads_u):
    pde = equation_from_data({"dim": 2, "horizon": 1, "x0": 0, "f": f, "g": 0, "params": {"matrix": "hess"}}).pde
    assert (pde.reads_dense, pde.reads_u) == (dense, reads_u)
