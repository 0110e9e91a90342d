"""Models: plain JAX functions of named inputs. They know nothing about methods."""
