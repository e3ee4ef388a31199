"""The parts of sbi that only some of its releases, from 0.23 on, have."""

import pkgutil
from typing import Any


class _Absent:
    """Stands for a class that the installed release lacks, and so has no instances."""

    sample = None


def _find(*names: str) -> Any:
    """The first of these that is installed."""
    for name in names:
        try:
            return pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            continue
    return _Absent


_POSTERIORS, _ESTIMATORS = "sbi.inference.posteriors", "sbi.neural_nets.estimators"
_FIELDS = "sbi.neural_nets.net_builders.vector_field_nets"

# From 0.23.3 at the latest.
OneDimPriorWrapper = _find("sbi.utils.user_input_checks_utils:OneDimPriorWrapper")
# zuko has moved this.
LazyComposedTransform = _find(
    "zuko.lazy:LazyComposedTransform", "zuko.flows.core:LazyComposedTransform"
)
# From 0.25.
FieldPosterior = _find(f"{_POSTERIORS}:VectorFieldPosterior", f"{_POSTERIORS}:ScorePosterior")
VectorFieldMLP = _find(f"{_FIELDS}:VectorFieldMLP")
SinusoidalTimeEmbedding = _find(f"{_FIELDS}:SinusoidalTimeEmbedding")
RandomFourierTimeEmbedding = _find(f"{_FIELDS}:RandomFourierTimeEmbedding")
CallableTransform = _find("sbi.utils.sbiutils:CallableTransform")
# From 0.26. Before, a mixture was the base distribution of a flow, and came from pyknos.
MixtureDensityEstimator = _find(f"{_ESTIMATORS}:MixtureDensityEstimator")
MixtureNetwork = _find(
    f"{_ESTIMATORS}.mixture_density_estimator:MultivariateGaussianMDN",
    "pyknos.mdn.mdn:MultivariateGaussianMDN",
)
NpeAPosterior = _find(f"{_POSTERIORS}.npe_a_posterior:NPE_A_Posterior")
# From 0.28.
FlowMatching = _find(
    f"{_ESTIMATORS}.flowmatching_estimator:_FlowMatchingSDE",
    f"{_ESTIMATORS}.flowmatching_estimator:FlowMatchingEstimator",
)
StandardizingTransform = _find("sbi.utils.sbiutils:StandardizingTransform")
ZukoStandardizingTransform = _find("sbi.utils.sbiutils:ZukoStandardizingTransform")
LinkedFlow = _find("sbi.samplers.vi.vi_utils:TransformedConditionalZukoFlow")
