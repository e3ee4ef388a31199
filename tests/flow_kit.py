"""Small sbi posteriors for tests."""

import warnings

import numpy as np
import torch
from sbi.inference.posteriors import DirectPosterior
from sbi.neural_nets import posterior_nn
from torch.distributions import Independent, Normal


def simulate(dim, n=200, scale=1.0, offset=0.0, x_shape=(3,)):
    """θ (n, dim) and a skewed x (n, *x_shape), both on the given scale."""
    rng = np.random.default_rng(dim)
    theta = rng.standard_normal((n, dim))
    x = np.exp(0.3 * theta[:, :1]) + 0.3 * rng.standard_normal((n, int(np.prod(x_shape))))
    x = x * np.resize(scale, x.shape[1]) + np.resize(offset, x.shape[1])
    theta = theta * np.resize(scale, dim) + np.resize(offset, dim)
    return torch.tensor(theta).float(), torch.tensor(x).float().reshape(n, *x_shape)


def sbi_posterior(model="maf", dim=2, prior=None, data=None, **options):
    """An NPE posterior with random weights, and its x. `model` is a name, or builds from θ and x.

    sbi starts many layers at or near the identity, where a mistake in them would not show.
    """
    torch.manual_seed(0)
    theta, x = data or simulate(dim)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator = (model if callable(model) else posterior_nn(model, **options))(theta, x)
        with torch.no_grad():
            for weight in estimator.parameters():
                weight += torch.randn_like(weight) * min(
                    0.2, 0.6 * weight.shape[-1:].numel() ** -0.5 if weight.numel() else 0
                )
        prior = prior or Independent(Normal(theta.mean(0), theta.std(0)), 1)
        return DirectPosterior(estimator.eval(), prior), x.numpy()


def sbi_log_prob(posterior, theta, x):
    """The estimator's own log-density at θ (n, d), before any cut to the prior."""
    theta = torch.tensor(np.ascontiguousarray(theta)).float()[:, None]
    with torch.no_grad():
        return posterior.posterior_estimator.log_prob(theta, torch.tensor(x)[None])[:, 0].numpy()


def sbi_draws(posterior, n, x):
    """The estimator's own draws (n, d)."""
    with torch.no_grad():
        return posterior.posterior_estimator.sample((n,), torch.tensor(x)[None])[:, 0].numpy()
