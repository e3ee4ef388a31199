"""Pickles are opened only with trust, and say what they lack."""

import pickle
import sys
import zipfile

import numpy as np
import pytest
import sbi
import torch
from flow_kit import sbi_posterior

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.pipeline.pack import pack
from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.plugin import import_source
from cp4sbi_cli.posteriors.protocol import LoadOptions

TRUSTING = LoadOptions(trust=True)
NETWORK = """
import torch
class Summary(torch.nn.Module):
    def forward(self, x):
        return x.sin() * {gain}
"""


class LeavesATrace:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(
    "save", [torch.save, lambda value, path: path.write_bytes(pickle.dumps(value))]
)
def test_nothing_runs_without_trust(save, tmp_path):
    path, trace = tmp_path / "model.h5", tmp_path / "trace"
    save(LeavesATrace(trace), path)
    with pytest.raises(InputError, match="--trust"):
        load_posterior(path, LoadOptions())
    with pytest.raises(InputError, match="--trust"):
        pack(path, tmp_path / "posterior.h5")
    assert not trace.exists()
    with pytest.raises(InputError, match="not an sbi posterior"):
        load_posterior(path, TRUSTING)
    assert trace.exists()


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (None, "No such file"),
        (b"", "is empty"),
        (b"a,b\n1,2\n", "not a posterior"),
        (pickle.dumps(list(range(99)))[:-9], "damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"\x89HDF\r\n\x1a\n", "HDF5|truncated"),
    ],
)
def test_other_files(contents, message, tmp_path):
    if contents is not None:
        (tmp_path / "model.pt").write_bytes(contents)
    with pytest.raises(InputError, match=message):
        load_posterior(tmp_path / "model.pt", TRUSTING)


def test_arrays_are_not_taken_for_a_pickle(tmp_path):
    np.savez(tmp_path / "draws.npz", draws=np.ones(3))
    with pytest.raises(InputError, match="not a posterior"):
        load_posterior(tmp_path / "draws.npz", LoadOptions())


def test_a_pickle_from_another_sbi_names_both_versions_and_the_module(tmp_path):
    now, then = tmp_path / "now.pt", tmp_path / "then.pt"
    torch.save({"sbi_version": "0.22.0", "object": sbi_posterior(num_transforms=1)[0]}, now)
    with zipfile.ZipFile(now) as source, zipfile.ZipFile(then, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"estimators.nflows_flow", b"flow"))
    with pytest.raises(InputError, match=f"sbi.neural_nets.flow.*0.22.0.*{sbi.__version__}"):
        load_posterior(then, TRUSTING)


@pytest.mark.parametrize("module", ["__main__", "my_networks"])
def test_the_users_classes_come_from_import(module, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    code, saved, packed = (tmp_path / name for name in ("code/nets.py", "model.pt", "packed.h5"))
    code.parent.mkdir()
    code.write_text(NETWORK.format(gain=1))
    with monkeypatch.context() as training:
        training.setitem(sys.modules, module, type(sys)(module))
        exec(code.read_text(), vars(sys.modules[module]))
        posterior, xs = sbi_posterior(embedding_net=sys.modules[module].Summary(), num_transforms=2)
        posterior.save(saved)
        fingerprint = load_posterior(posterior, LoadOptions()).info.fingerprint

    with pytest.raises(InputError, match=f"Summary from the module {module}.*--import"):
        pack(saved, packed, trust=True)
    pack(saved, packed, trust=True, imports=[str(code)])
    options = LoadOptions(trust=True, imports=(str(code),))
    loaded = load_posterior(packed, options)
    assert loaded.info.fingerprint == fingerprint

    for_worker = pickle.dumps(loaded)
    del sys.modules[import_source(str(code)).__name__]
    summary = pickle.loads(for_worker).given(xs[0]).embedding
    np.testing.assert_array_equal(summary, loaded.given(xs[0]).embedding)

    code.write_text(NETWORK.format(gain=-3))
    with pytest.raises(InputError, match="the code of its classes has changed"):
        load_posterior(packed, options)
    del sys.modules[import_source(str(code)).__name__]
