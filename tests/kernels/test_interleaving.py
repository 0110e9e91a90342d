"""It lies among the kernels' tests because CI runs those on the newest JAX too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as jr
from jaxrel.runtime import interleaving
from support import refused_nan


def test_the_option_reaches_xla_for_one_compilation_only(tmp_path):
    def has_option(name):
        function = jax.jit(lambda x: x * 2 + 1)
        built = function.lower(np.ones(64)).compile({"xla_dump_to": str(tmp_path / name)})
        assert (np.asarray(built(np.ones(64))) == 3).all()
        dumped = (path.read_bytes() for path in (tmp_path / name).glob("*debug_options"))
        return any(interleaving.LLVM_OPTION in text for text in dumped)

    with interleaving.interleaved():
        inside = has_option("inside")
    assert inside == (jax.__version_info__[:2] <= interleaving.NEWEST_TRIED)
    assert not has_option("after")


@pytest.mark.parametrize("fast_math", [True, False])
@pytest.mark.parametrize(
    "margin", [lambda x: 5 - jnp.max(jnp.sqrt(x)), jr.Expression("min(sqrt(x)) + 1")]
)
def test_a_long_maximum_does_not_hide_an_undefined_sample(margin, fast_math):
    problem = jr.Problem(margin, {"x": jr.Normal(3, 1, count=100)}, fast_math=fast_math)
    exact = 1 - (1 - 0.0013498980) ** 100
    assert refused_nan(problem, samples=2**18) == pytest.approx(
        exact, abs=4 * np.sqrt(exact / 2**18)
    )
