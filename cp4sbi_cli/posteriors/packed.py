"""The packed posterior file. docs/posteriors.md gives its layout."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array, PathLike, nest, unnest
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors import kinds
from cp4sbi_cli.posteriors.model import Model
from cp4sbi_cli.posteriors.plugin import import_source
from cp4sbi_cli.posteriors.prior import BoxPrior
from cp4sbi_cli.posteriors.probes import Probes
from cp4sbi_cli.posteriors.protocol import LoadOptions, PosteriorInfo
from cp4sbi_cli.posteriors.recipe import Recipe
from cp4sbi_cli.posteriors.sbi import pickles
from cp4sbi_cli.storage.provenance import Provenance
from cp4sbi_cli.storage.store import Header, damage_in, read_stored, write_stored


def write_packed(model: Model, output: PathLike, force: bool) -> None:
    """Write a model: as plain arrays, and a pickle of whatever has no such form."""
    recipe, info = model.recipe, model.info()
    settings = {
        "kind": recipe.kind,
        "fingerprint": info.fingerprint,
        "portable": info.portable,
        "density": recipe.density,
        "dim": recipe.dim,
        "x_shape": recipe.x_shape,
        "names": model.names,
        "x_names": model.x_names,
        "nan_padding": recipe.nan_padding,
        "discrete": recipe.discrete,
        "prior": model.prior.families if model.prior else None,
        "prior_density": model.prior.factors if model.prior else None,
        "sbi_version": model.sbi_version,
        "identity": model.identity,
        "builder": recipe.builder,
        "model": recipe.settings,
    }
    arrays = model.arrays | nest("probes", asdict(model.probes) if model.probes else {})
    if model.live is not None:
        arrays["pickle"] = np.frombuffer(pickles.to_bytes(model.live), np.uint8)
    provenance = Provenance(inputs={"posterior": info.fingerprint})
    version = 1 if recipe.in_version_1().settings == recipe.settings else 2
    header = Header("posterior", settings, provenance, format_version=version)
    write_stored(output, header, arrays, force)


def read_packed(path: PathLike, options: LoadOptions) -> Model:
    """Read a model. A pickle inside the file is opened only with `options.trust`."""
    model, pickled = _read(path)
    if pickled is None:
        return model
    pickles.require_trust(f"{path} wraps a pickle", options.trust)
    modules = [import_source(source) for source in options.imports]
    live = pickles.from_bytes(pickled.tobytes(), str(path), modules, model.sbi_version)
    with damage_in(path):
        model = model.with_live(*live)

    from cp4sbi_cli.posteriors.sbi.reading.convert import reopened

    return reopened(model, str(path))


def packed_info(path: PathLike) -> PosteriorInfo:
    """Describe a packed file without opening its pickle: the prior is then only its box."""
    model, pickled = _read(path)
    return replace(model.info(), portable=pickled is None)


def _read(path: PathLike) -> tuple[Model, Array | None]:
    """The model without its torch objects, and their pickle."""
    header, arrays = read_stored(path, "posterior")
    settings = header.settings
    with damage_in(path):
        if settings["builder"] not in kinds.BUILDERS:
            raise InputError(
                f"{path} holds a kind of posterior ({settings['kind']}) that this release does "
                "not know. Upgrade cp4sbi."
            )
        limits.check(f"{path}: the number of parameters", settings["dim"], limits.DIMENSIONS)
        recipe = Recipe(
            builder=settings["builder"],
            kind=settings["kind"],
            density=settings["density"],
            dim=settings["dim"],
            x_shape=_tuple(settings["x_shape"]),
            settings=settings["model"],
            arrays=unnest("model", arrays),
            nan_padding=settings["nan_padding"],
            discrete=tuple(settings["discrete"]),
        )
        families, probes = _tuple(settings["prior"]), unnest("probes", arrays)
        factors = _tuple(settings.get("prior_density"))
        model = Model(
            recipe,
            BoxPrior(families=families, dtype="float32", factors=factors, **unnest("prior", arrays))
            if families
            else None,
            settings["sbi_version"],
            Probes(**probes) if probes else None,
            _tuple(settings["names"]),
            _tuple(settings["x_names"]),
            settings.get("identity"),
        )
    return model, arrays.get("pickle")


def _tuple(values: list[Any] | None) -> tuple[Any, ...] | None:
    return None if values is None else tuple(values)
