import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrel as jr
from jaxrel.core.formula import Formula

pytestmark = pytest.mark.usefixtures("x64")
VALUES = {"E": 2.0, "e": 3.0, "lambda": 4.0, "x": np.array([1.0, 2.0, 4.0])}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-E**2", -4),
        ("E**-1 + 2**3**2", 512.5),
        ("(-E)**3", -8),
        ("8/E/2 - 1 - 1", 0),
        ("1e1*e + .5 + lambda", 34.5),
        ("min(E, e, 1) + max(x) + max(-1, -E)", 4),
        ("sum(x[1:]**2) + x[-1] + sum(x[::2])", 29),
        ("where(E <= 2, 1, 0) + (e > E) + (e != e)", 2),
        ("cos(pi) + log10(100) + abs(-1) + tan(0) + sqrt(exp(log(4)))", 4),
        ("1/0", math.inf),
        ("9**9**9", math.inf),
        ("where(sqrt(-E) > 1, -1, 1)", math.nan),
        ("1" + "+1" * 3000, 3001),
    ],
    ids=lambda value: str(value)[:30],
)
def test_values(text, value):
    assert Formula(text)(VALUES) == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os')", "no function"),
        ("E.real", "bare names"),
        ("E & 2", "Write and"),
        ("2 E", "operator"),
        ("1,5*E", "point"),
        ("sqr(E)", "sqrt"),
        ("sqrt(E, e)", "takes 1"),
        ("x[3]", "0 to 2"),
        ("E[0]", "only a vector"),
        ("x + x[1:]", "differ in length"),
        ("1 < E < 3", "write a < b < c"),
        ("E < e", "not a comparison"),
        ("(E", "formula ends"),
        ("(" * 100 + "1" + ")" * 100, "limit of 64"),
        ("1+" * 20_000, "limit of 20,000"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, words):
    with pytest.raises(jr.InputError, match=words):
        jr.Expression(text)(**VALUES)


@settings(max_examples=1500)
@given(st.lists(st.sampled_from([*"Ee23+-*/()", "**", "0.5"]), min_size=1, max_size=9))
def test_it_accepts_what_python_accepts_and_agrees_with_it(tokens):
    text = " ".join(tokens)
    try:
        formula = Formula(text)
    except jr.InputError:
        return
    numpy_text = " ".join(f"f({t})" if t[0].isalnum() else t for t in tokens)
    with np.errstate(all="ignore"):
        expected = eval(numpy_text, {"f": np.float64}, dict(VALUES))
    assert formula(VALUES) == pytest.approx(expected, nan_ok=True)
