"""Classes that were defined in a notebook travel with the packed posterior."""

import linecache
import pickle
import sys

import numpy as np
import pytest
from flow_kit import sbi_posterior

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.pipeline.pack import pack
from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.posteriors.sbi import code

TRUSTING = LoadOptions(trust=True)
CELL = """
import torch
password = "not to be packed"
GAIN = 2

def squash(x):
    return torch.stack([column.sin() for column in x.T], dim=1)

class Summary(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(3, 4)

    def forward(self, x):
        return GAIN * squash(self.layer(x))
"""


def packed_in_a_notebook(path, monkeypatch, with_source=True):
    """One x, and its summary there. As IPython does, the cell's text is kept in `linecache`."""
    with monkeypatch.context() as notebook:
        notebook.setitem(sys.modules, "__main__", main := type(sys)("__main__"))
        if with_source:
            notebook.setitem(linecache.cache, "cell-1", (0, None, CELL.splitlines(True), "cell-1"))
        exec(compile(CELL, "cell-1", "exec"), vars(main))
        posterior, xs = sbi_posterior(embedding_net=main.Summary(), num_transforms=2)
        forward = main.Summary.forward
        pack(posterior, path)
        load_posterior(path, TRUSTING)
        assert main.Summary.forward is forward
        return xs[0], load_posterior(posterior, TRUSTING).given(xs[0]).embedding


@pytest.mark.parametrize("other_python", [False, True])
def test_a_notebooks_embedding_opens_without_the_notebook(other_python, tmp_path, monkeypatch):
    x, summary = packed_in_a_notebook(tmp_path / "p.h5", monkeypatch)
    assert b"not to be packed" not in (tmp_path / "p.h5").read_bytes()
    pack(tmp_path / "p.h5", tmp_path / "named.h5", trust=True, names=["a", "b"])
    if other_python:
        monkeypatch.setattr(code, "MAGIC_NUMBER", b"next")
    on_a_worker = pickle.loads(pickle.dumps(load_posterior(tmp_path / "named.h5", TRUSTING)))
    np.testing.assert_array_equal(on_a_worker.given(x).embedding, summary)


def test_another_pythons_bytecode_is_never_run(tmp_path, monkeypatch):
    packed_in_a_notebook(tmp_path / "p.h5", monkeypatch, with_source=False)
    monkeypatch.setattr(code, "MAGIC_NUMBER", b"next")
    with pytest.raises(InputError, match=r"p.h5 cannot be opened: its .* compiled by Python 3"):
        load_posterior(tmp_path / "p.h5", TRUSTING)
