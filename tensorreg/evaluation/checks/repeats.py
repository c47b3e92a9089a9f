"""Whether a model's gain may come from recognising repeated samples of one subject."""

import numpy as np

from tensorreg.evaluation.findings import Findings

_KERNEL_VIEWS = ("radial", "pooled")
_LEAST_GAIN = 0.01  # of the whole model over its linear part
_FURTHER = slice(5, None)  # the neighbours that the nearest one is compared with
_CLEAR = 3.0  # standard errors


def advice_on_repeats(found: Findings, neighbours: np.ndarray) -> str | None:
    """A warning, if only kernels gain and a sample's outcome is most like that of its very nearest neighbour.

    A smooth effect makes the next few neighbours nearly as alike. Repeats of one subject do not.
    """
    shares = getattr(found.model, "blend_", {})
    by_kernels = sum(share for name, share in shares.items() if name.endswith(_KERNEL_VIEWS))
    by_others = sum(share for name, share in shares.items() if not name.endswith(("linear", *_KERNEL_VIEWS)))
    gain = min((lead.difference for _, lead in found.versus_variants), default=0.0)
    if by_kernels <= by_others or gain < _LEAST_GAIN or not neighbours[:, _FURTHER].size:
        return None
    outcome = found.study.outcome
    ranks = np.unique(outcome.sort_key(), return_inverse=True)[1][neighbours]
    distances = np.abs(ranks[:, 1:] - ranks[:, :1])
    distances = distances > 0 if outcome.has_labels else distances
    closer = distances[:, _FURTHER].mean(1) - distances[:, 0]
    if closer.mean() * len(closer) ** 0.5 <= _CLEAR * closer.std():
        return None
    return (
        "Only the kernel views gain over the linear model, and samples tend to have one close neighbour with "
        "the same outcome. Such neighbours may be repeats of one subject. If so, pass the subjects as "
        "groups: else the scores are too good."
    )
