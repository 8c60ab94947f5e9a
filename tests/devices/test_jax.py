import importlib.util

import pytest

from tests.support import python

pytestmark = pytest.mark.full

FIT = """
import jax, warnings, wlcm_gpu as wg
data = wg.simulate("poisson", 300, 20, 3, 5, random_state=0)
responses, weights = jax.numpy.asarray(data.responses), jax.numpy.ones(300)
warnings.simplefilter("error")
fit = wg.lca(responses, 3, sample_weight=weights, random_state=0)
results = fit.labels, fit.theta, fit.predict(responses), wg.sck(responses, 3).class_sizes
assert all(isinstance(result, jax.Array) for result in results)
assert wg.metrics.hamming_error(data.labels, fit.labels) == 0
print(fit.info.device)
"""


@pytest.mark.skipif(not importlib.util.find_spec("jax"), reason="JAX is not installed")
def test_jax_arrays_fit_without_warnings_and_are_reported_truly():
    """In a process of its own, as JAX's threads would make later forks warn."""
    assert python("-c", FIT, env={"JAX_PLATFORMS": "cpu"}).stdout.strip() == "numpy cpu"
