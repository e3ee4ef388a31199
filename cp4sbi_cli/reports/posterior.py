"""What is said of a packed posterior."""

from typing import Any

from cp4sbi_cli.posteriors.protocol import PosteriorInfo


def posterior_document(info: PosteriorInfo) -> dict[str, Any]:
    prior = info.prior
    return {
        "posterior": info.fingerprint,
        "posterior_kind": info.kind,
        "portable": info.portable,
        "density": info.density,
        "dim": info.dim,
        "x_shape": info.x_shape,
        "names": info.names,
        "x_names": info.x_names,
        "prior_low": None if prior is None else prior.low,
        "prior_high": None if prior is None else prior.high,
    }


def posterior_facts(info: PosteriorInfo) -> dict[str, str]:
    theta = f"θ of {info.dim}" + (f" ({', '.join(info.names)})" if info.names else "")
    x = f", x of {' × '.join(map(str, info.x_shape))}" if info.x_shape else ""
    density = "no density" if info.density == "none" else f"{info.density} density"
    return {
        "Posterior": f"{info.kind}, {theta}{x}, {density}",
        "Prior's support": _support(info),
        "Portable": "yes: it runs without torch, sbi or --trust"
        if info.portable
        else "no: it wraps a pickle, so reading it needs torch, sbi and --trust",
        "Fingerprint": info.fingerprint,
    }


def _support(info: PosteriorInfo) -> str:
    if info.prior is None:
        return "not known"
    ends = zip(info.prior.low, info.prior.high, strict=True)
    sides = [f"[{low:g}, {high:g}]" for low, high in ends]
    if len(sides) > 1 and len(set(sides)) == 1:
        return f"within {sides[0]} for each parameter"
    return "within " + " × ".join(sides)
