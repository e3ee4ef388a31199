"""One tiny trained posterior of each kind that sbi builds, beside MAF, NSF and MDN.

θ is uniform on a box and x is θ with normal noise. Each is trained once per process.
"""

import contextlib
import functools
import gc
import io
import tempfile
import warnings
from unittest import mock

import numpy as np
import sbi
import torch
from sbi import inference
from sbi import neural_nets as nets
from sbi.inference.posteriors import EnsemblePosterior
from sbi.neural_nets.embedding_nets import FCEmbedding
from sbi.utils import BoxUniform, MultipleIndependent
from scipy import stats

from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.protocol import LoadOptions

# Otherwise every full collection goes over all that torch and sbi have just imported.
gc.freeze()

BOX = BoxUniform(torch.tensor([-1.0, 2.0]), torch.tensor([1.0, 5.0]))
X = np.float32([0.7, 3.0])
SBI = int(sbi.__version__.split(".")[1])
_UNITS = torch.ones(2)


def prior_of(name):
    if name != "mnpe":
        return BOX
    count = torch.distributions.Binomial(torch.tensor([3.0]), torch.tensor([0.6]))
    return MultipleIndependent([BoxUniform(-_UNITS[:1], _UNITS[:1]), count])


def simulate(name, n, seed):
    torch.manual_seed(seed)
    theta = prior_of(name).sample((n,))
    return theta, theta / _UNITS + 0.3 * torch.randn_like(theta)


class Counting(torch.nn.Module):
    """An embedding that only torch can run, and that counts the x it is shown."""

    seen = 0

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 5)

    def forward(self, x):
        Counting.seen += len(x)
        return self.layer(x).sin()


def fit(trainer, name="", epochs=None, **building):
    # In other units, a density is only compared with sbi's, and need not be good.
    epochs = epochs or (15 if (_UNITS == 1).all() else 3)
    trainer.append_simulations(*simulate(name, 400, seed=0))
    trainer.train(max_num_epochs=epochs, learning_rate=0.02)
    return trainer.build_posterior(**building)


def npe(model, **options):
    size = {} if model in ("made", "mdn") else {"num_transforms": 2}
    return fit(inference.NPE(BOX, nets.posterior_nn(model, hidden_features=12, **size, **options)))


def npse(sample_with="sde", **options):
    depth = {"num_layers": 2} if SBI >= 25 else {}
    network = nets.posterior_score_nn(**{"sde_type": "ve"} | depth | options, hidden_features=20)
    return fit(inference.NPSE(BOX, network), epochs=25, sample_with=sample_with)


def fmpe(sample_with="ode", **options):
    if SBI < 25:
        network = nets.flowmatching_nn("mlp", hidden_features=20, num_layers=2)
        return fit(inference.FMPE(BOX, network), epochs=25)
    network = nets.posterior_flow_nn(hidden_features=20, num_layers=2, **options)
    return fit(inference.FMPE(BOX, network), epochs=25, sample_with=sample_with)


def simformer():
    network = nets.simformer_flow_nn(hidden_features=8, num_layers=1, num_heads=1)
    trainer = inference.FlowMatchingSimformer([0, 1], [2, 3], BOX, network)
    trainer.append_simulations(torch.cat(simulate("", 200, seed=0), dim=1))
    trainer.train(max_num_epochs=5, learning_rate=0.01)
    return trainer.build_posterior()


def mnpe():
    network = nets.posterior_nn(
        "mnpe", hidden_features=12, num_transforms=1, embedding_net=Counting()
    )
    return fit(inference.MNPE(prior_of("mnpe"), network), "mnpe", epochs=8)


def nle(sample_with):
    network = nets.likelihood_nn("mdn", hidden_features=12, num_components=1)
    return fit(inference.NLE(BOX, network), sample_with=sample_with)


def nre(sample_with):
    network = nets.classifier_nn("mlp", hidden_features=12, embedding_net_x=Counting())
    return fit(inference.NRE(BOX, network), sample_with=sample_with)


def amortised_vi():
    # Before sbi 0.28 it cannot be trained within a box.
    normal = torch.distributions.MultivariateNormal(torch.tensor([0, 3.5]), torch.eye(2))
    with mock.patch.dict(globals(), {"BOX": normal} if SBI < 28 else {}):
        posterior = nle("vi")
    return posterior.train_amortized(
        *simulate("", 100, seed=1),
        n_particles=8,
        learning_rate=0.01,
        max_num_iters=20,
        batch_size=16,
        flow_type="maf",
        num_transforms=1,
        hidden_features=12,
    )


def ensemble(*names, weights=None):
    members = [trained(name) if (_UNITS == 1).all() else _MAKERS[name]() for name in names]
    # sbi 0.23 refuses any weights.
    return EnsemblePosterior(members, weights if SBI > 23 else None)


_MAKERS = {
    "npse": npse,
    "npse-vp": lambda: npse(sde_type="vp", embedding_net=FCEmbedding(2, 3)),
    "npse-subvp": lambda: npse(sde_type="subvp", compose_standardization=True),
    "npse-ode": lambda: npse("ode", embedding_net=Counting()),
    "npse-torch": lambda: npse(model="ada_mlp", embedding_net=Counting()),
    "fmpe": fmpe,
    "fmpe-baseline": lambda: fmpe(gaussian_baseline=True),
    "fmpe-composed": lambda: fmpe(compose_standardization=True),
    "fmpe-sde": lambda: fmpe("sde"),
    "fmpe-fourier": lambda: fmpe(time_emb_type="random_fourier", fourier_scale=3.0),
    "fmpe-torch": lambda: fmpe(layer_norm=False),
    "simformer": simformer,
    "maf": lambda: npe("maf"),
    "nsf": lambda: npe("nsf"),
    "mdn": lambda: npe("mdn"),
    "mdn-embedded": lambda: npe("mdn", embedding_net=FCEmbedding(2, 3)),
    "made": lambda: npe("made", embedding_net=Counting()),
    "zuko": lambda: npe("zuko_maf", embedding_net=Counting()),
    "zuko-nsf": lambda: npe("zuko_nsf"),
    "zuko-circular": lambda: npe("zuko_ncsf"),
    "zuko-bounded": lambda: npe("zuko_maf", z_score_theta="transform_to_unconstrained", x_dist=BOX),
    "mdn-bounded": lambda: npe("mdn", z_score_theta="transform_to_unconstrained", x_dist=BOX),
    "mnpe": mnpe,
    "vi": amortised_vi,
    "vi-untrained": lambda: nle("vi"),
    "nle-mcmc": lambda: nle("mcmc"),
    "nle-importance": lambda: nle("importance"),
    "nre-rejection": lambda: nre("rejection"),
    "npe-mcmc": lambda: fit(inference.NPE(BOX, nets.posterior_nn("mdn")), sample_with="mcmc"),
    "ensemble": lambda: ensemble("maf", "mdn", weights=[0.3, 0.7]),
    "ensemble-mixed": lambda: ensemble("npse-vp", "fmpe", "nle-mcmc"),
}


@contextlib.contextmanager
def hushed():
    """sbi prints, warns, and writes logs into the working directory."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


@functools.cache
def trained(name, units=None):
    """With `units`, each parameter is that many times as large, and x is as before."""
    torch.manual_seed(0)
    scale = torch.tensor(units or (1.0, 1.0))
    box = BoxUniform(scale * torch.tensor([-1, 2]), scale * torch.tensor([1, 5]))
    with hushed(), mock.patch.dict(globals(), {"BOX": box, "_UNITS": scale} if units else {}):
        return _MAKERS[name]()


@functools.cache
def loaded(name):
    # These two would take a hundred steps, and three times as many to check them.
    steps = 24 if name in ("npse-torch", "simformer") else None
    return load_posterior(trained(name), LoadOptions(steps=steps))


def sbi_draws(posterior, n, x=X, **options):
    torch.manual_seed(1)
    if getattr(posterior, "sample_with", None) == "sde":
        options = {"steps": 120} | options  # a quarter of sbi's default
    with hushed():
        return posterior.sample((n,), x=torch.tensor(x), **options).numpy()


def sbi_potential(posterior, theta, x=X):
    with hushed():
        values = posterior.potential(torch.tensor(theta).float(), x=torch.tensor(x))
    return values.numpy().astype(float).ravel()


def assert_alike(ours, theirs):
    """Two-sample tests along both axes and both diagonals."""
    for direction in ([1, 0], [0, 1], [1, 1], [1, -1]):
        assert stats.ks_2samp(ours @ direction, theirs @ direction, method="asymp").pvalue > 1e-4


def grid(low, high, size):
    """The centres (size², 2) of the cells of a box, and a cell's area."""
    width = (np.array(high) - low) / size
    index = np.indices((size, size)).reshape(2, -1).T
    return low + (index + 0.5) * width, width.prod()


def draws_on_grid(log_prob, n, low=(-1, 2), high=(1, 5)):
    """Draws from a density cut to a box, by brute force."""
    rng, (points, _) = np.random.default_rng(2), grid(low, high, 150)
    logs = log_prob(points)
    weights = np.exp(logs - logs.max())
    jitter = rng.uniform(-0.5, 0.5, (n, 2)) * (np.array(high) - low) / 150
    return rng.choice(points, n, p=weights / weights.sum(dtype=float)) + jitter
