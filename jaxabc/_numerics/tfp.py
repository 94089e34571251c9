"""TensorFlow Probability, loaded on first use because it takes seconds to import."""

import functools
from typing import Any

REMEDY = (
    "The stable tensorflow-probability package does not work with this JAX, and it overwrites "
    "the files of tfp-nightly, which does. Run `pip uninstall -y tensorflow-probability "
    "tfp-nightly`, then `pip install tfp-nightly`."
)


@functools.cache
def bijectors() -> Any:
    try:
        from tensorflow_probability.substrates.jax import bijectors
    except (ImportError, AttributeError) as error:
        raise ImportError(f"TensorFlow Probability failed to import. {REMEDY}") from error
    return bijectors
