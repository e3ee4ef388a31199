"""Opening a posterior: a packed file, one of sbi's pickles, or an sbi object in memory."""

import os
from typing import Any

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors.model import Model, RunningModel
from cp4sbi_cli.posteriors.packed import read_packed
from cp4sbi_cli.posteriors.plugin import import_source
from cp4sbi_cli.posteriors.protocol import LoadOptions, Posterior
from cp4sbi_cli.posteriors.sbi import pickles
from cp4sbi_cli.storage.store import damage_in

# In nats. Ten times what packing allows, so that another processor's rounding never trips it.
_PROBE_TOLERANCE = 0.05


def load_posterior(source: PathLike | Any, options: LoadOptions) -> Posterior:
    """The posterior in a file, or in an sbi object, which is left as it is."""
    return open_model(source, options)[1]


def open_model(source: PathLike | Any, options: LoadOptions) -> tuple[Model, Posterior]:
    """The model in a file or an sbi object, and the posterior that it gives."""
    version: str | None
    if not isinstance(source, str | os.PathLike):
        label = "the posterior"
        loaded, version = pickles.private_copy(source, label), pickles.installed_version()
    elif pickles.is_pickle(source):
        label = str(source)
        pickles.require_trust(f"{label} is a pickle", options.trust)
        version = pickles.saved_version(source)
        loaded = pickles.from_file(source, [import_source(name) for name in options.imports])
    else:
        return _open_packed(source, options)

    from cp4sbi_cli.posteriors.sbi.reading.convert import convert

    model = convert(loaded, label, version)
    return model, RunningModel(model, options)


def _open_packed(path: PathLike, options: LoadOptions) -> tuple[Model, Posterior]:
    model = read_packed(path, options)
    with damage_in(path):
        posterior = RunningModel(model, options)
        error = model.probes.error(posterior) if model.probes else 0.0
    if error > _PROBE_TOLERANCE:
        changed = (
            "the file was altered"
            if model.live is None
            else f"sbi (then {model.sbi_version}) or the code of its classes has changed"
        )
        raise InputError(
            f"{path} no longer gives the log-densities that it was packed with (off by "
            f"{error:.2g}): {changed}. Restore that, or pack the posterior again."
        )
    return model, posterior
