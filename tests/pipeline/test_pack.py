"""Packing, and loading what was packed."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from flow_kit import sbi_posterior
from sbi.inference import NPE
from sbi.neural_nets.embedding_nets import FCEmbedding
from sbi.utils import BoxUniform
from torch import nn

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.pipeline.pack import pack
from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.packed import packed_info
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.storage.store import read_stored, write_stored

TRUSTING = LoadOptions(trust=True)
SMALL = {"num_transforms": 2, "hidden_features": 8}
BOX = BoxUniform(-3 * torch.ones(2), 3 * torch.ones(2))


@pytest.fixture(scope="module")
def maf():
    return sbi_posterior(prior=BOX, **SMALL)[0]


@pytest.fixture(scope="module")
def with_torch_embedding():
    return sbi_posterior(embedding_net=nn.Sequential(nn.Linear(3, 4), nn.GELU()), **SMALL)[0]


def draws(posterior):
    return posterior.given(np.ones(3, np.float32)).sample(5, np.random.default_rng(0))[0]


def rewrite(path, change):
    """Alter a packed file and seal it again."""
    header, arrays = read_stored(path, "posterior")
    change(header.settings, arrays)
    write_stored(path, header, arrays, force=True)


SAVERS = {
    "save": lambda posterior, path: getattr(type(posterior), "save", torch.save)(posterior, path),
    "torch": torch.save,
    "old torch": lambda *both: torch.save(*both, _use_new_zipfile_serialization=False),
    "pickle": lambda posterior, path: path.write_bytes(pickle.dumps(posterior)),
    "in a dict": lambda posterior, path: torch.save({"prior": BOX, "q": posterior}, path),
}


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("device", ["cpu", "cuda:0"])
def test_every_way_of_saving_gives_the_same_posterior(saver, device, maf, tmp_path, monkeypatch):
    saved, packed = tmp_path / "model.pt", tmp_path / "posterior.h5"
    # What a GPU leaves in a file: a tag on each tensor, and the name of the device.
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda _: device)
        for holder, name in ((maf, "_device"), (maf.potential_fn, "device"), (BOX, "device")):
            patch.setattr(holder, name, device, raising=False)
        SAVERS[saver](maf, saved)
    assert (b"cuda" in saved.read_bytes()) == (device != "cpu")

    info = pack(saved, packed, trust=True)
    original = load_posterior(maf, LoadOptions())
    assert info.portable
    for loaded in (load_posterior(saved, TRUSTING), load_posterior(packed, LoadOptions())):
        assert loaded.info.fingerprint == info.fingerprint == original.info.fingerprint
        assert loaded.info.prior.high.tolist() == [3, 3]
        np.testing.assert_array_equal(draws(loaded), draws(original))


def test_the_fingerprint_follows_weights_and_prior_but_not_names(maf, tmp_path):
    def fingerprint(posterior, **options):
        return pack(posterior, tmp_path / "posterior.h5", force=True, **options).fingerprint

    nudged = pickle.loads(pickle.dumps(maf))
    next(nudged.posterior_estimator.parameters()).data[0, 0] += 1e-4
    wider = sbi_posterior(prior=BoxUniform(-3 * torch.ones(2), 4 * torch.ones(2)), **SMALL)[0]
    assert fingerprint(maf) == fingerprint(maf, names=["a", "b"])
    assert len({fingerprint(one) for one in (maf, nudged, wider)}) == 3


def test_names_are_kept_checked_and_can_be_changed(maf, tmp_path):
    first, second = tmp_path / "first.h5", tmp_path / "second.h5"
    pack(maf, first, names=["a", "b"], x_names=["u", "v", "w"])
    pack(first, second, names=["mass", "spin"])
    info = load_posterior(second, LoadOptions()).info
    assert (info.names, info.x_names) == (("mass", "spin"), ("u", "v", "w"))
    for names, message in ((["a"], "has 1 names"), (["a", "a"], "repeated"), (["a", " "], "empty")):
        with pytest.raises(InputError, match=message):
            pack(maf, tmp_path / "third.h5", names=names)
    assert not (tmp_path / "third.h5").exists()


def test_no_file_is_replaced_by_accident(maf, tmp_path):
    torch.save(maf, tmp_path / "model.pt")
    with pytest.raises(InputError, match="also an input"):
        pack(tmp_path / "model.pt", tmp_path / "model.pt", trust=True, force=True)
    with pytest.raises(InputError, match="already exists"):
        pack(maf, tmp_path / "model.pt")


def test_portable_posteriors_import_no_heavy_library(tmp_path):
    for model in ("maf", "nsf", "mdn"):
        posterior, _ = sbi_posterior(model, prior=BOX, embedding_net=FCEmbedding(3, 4))
        pack(posterior, tmp_path / f"{model}.h5")
    script = """
import pickle, sys
import numpy as np
from cp4sbi_cli.posteriors.load import LoadOptions, load_posterior
for model in ("maf", "nsf", "mdn"):
    posterior = pickle.loads(pickle.dumps(load_posterior(f"{model}.h5", LoadOptions())))
    theta, _ = posterior.given(np.ones(3)).sample(9, np.random.default_rng(0))
    posterior.info.prior.contains(theta), posterior.info.prior.cdf(theta)
print(sorted({"torch", "sbi", "scipy", "sklearn"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.strip() == b"[]", done.stderr.decode()


def test_a_packed_torch_embedding_needs_trust_each_time(with_torch_embedding, tmp_path):
    path = tmp_path / "posterior.h5"
    info = pack(with_torch_embedding, path)
    assert not info.portable
    # The pickle itself decides, not what the file says of itself.
    rewrite(path, lambda settings, _: settings.update(portable=True))
    with pytest.raises(InputError, match=r"wraps a pickle.*--trust"):
        load_posterior(path, LoadOptions())
    assert (packed_info(path).fingerprint, packed_info(path).portable) == (info.fingerprint, False)
    loaded = load_posterior(path, TRUSTING)
    assert loaded.info.fingerprint == info.fingerprint
    np.testing.assert_array_equal(draws(pickle.loads(pickle.dumps(loaded))), draws(loaded))


def test_probes_catch_a_flow_rebuilt_wrongly(tmp_path):
    path = tmp_path / "posterior.h5"
    pack(sbi_posterior("nsf", **SMALL)[0], path)
    rewrite(path, lambda settings, _: settings["model"]["estimator"].update(bound=5.0))
    with pytest.raises(InputError, match="no longer gives the log-densities"):
        load_posterior(path, LoadOptions())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda settings, _: settings.update(builder="os:system"), "Upgrade cp4sbi"),
        (lambda settings, _: settings.update(dim=3), "damaged"),
        (lambda _, arrays: arrays.pop("model/estimator/1/output/bias"), "damaged"),
        (lambda _, arrays: arrays.update({"model/estimator/0/degrees": np.ones(99)}), "damaged"),
    ],
)
def test_files_that_make_no_sense_are_refused(change, message, maf, tmp_path):
    pack(maf, tmp_path / "posterior.h5")
    rewrite(tmp_path / "posterior.h5", change)
    with pytest.raises(InputError, match=message):
        load_posterior(tmp_path / "posterior.h5", LoadOptions())


@pytest.mark.filterwarnings("ignore")
def test_things_that_are_not_posteriors_are_named(maf, tmp_path, monkeypatch):
    diverged = pickle.loads(pickle.dumps(maf))
    next(diverged.posterior_estimator.parameters()).data[0, 0] = torch.nan
    older = pickle.loads(pickle.dumps(maf))
    del older.posterior_estimator._input_shape
    monkeypatch.chdir(tmp_path)
    cases = {
        "a trainer.*build_posterior": NPE(BOX),
        "a bare network": maf.posterior_estimator,
        "only tensors": maf.posterior_estimator.state_dict(),
        "holds 2 posteriors": [maf, diverged],
        "a str": "hello",
        "training diverged": diverged,
        "saved by another release": older,
    }
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    for message, value in cases.items():
        torch.save(value, "model.pt")
        with pytest.raises(InputError, match=message):
            pack("model.pt", "posterior.h5", trust=True)
    assert [path.name for path in (tmp_path / "elsewhere").iterdir()] == ["model.pt"]


def test_the_users_own_object_is_left_alone(with_torch_embedding):
    with_torch_embedding.posterior_estimator.train()
    loaded = load_posterior(with_torch_embedding, LoadOptions())
    assert with_torch_embedding.posterior_estimator.training
    with pytest.raises(InputError, match="--device"):
        load_posterior(with_torch_embedding, replace(TRUSTING, device="cuda:99"))
    assert np.isfinite(draws(loaded)).all()
