"""jaxrel inside a hand-written optax loop: the pore size at which beta is 3.72, or pf 1e-4."""

import jax
import jax.numpy as jnp
import optax

import jaxrel as jr

jax.config.update("jax_enable_x64", True)
model = jr.CrackGrowth(geometry="pore-diameter")


def beta(log_size):
    inputs = {
        "a0": jr.LogNormal(mean=jnp.exp(log_size) / 1000, cov=0.15),
        "C": jr.LogNormal(mean=7e-12, cov=0.25),
        "stress_range": jr.Normal(160, 10),
    }
    return jr.form(jr.Problem(model, inputs | {"m": 3, "af": 0.02, "cycles": 1e6})).beta


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 200))


@jax.jit
def step(log_size, state):
    slope = jax.grad(lambda x: (beta(x) - 3.719) ** 2)(log_size)
    update, state = optimizer.update(slope, state)
    return optax.apply_updates(log_size, update), state


log_size = jnp.zeros(())
state = optimizer.init(log_size)
for _ in range(200):
    log_size, state = step(log_size, state)
print(f"The largest pore is {jnp.exp(log_size):.3f} mm across.")
