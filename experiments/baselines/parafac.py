"""The baseline of a decomposition: TensorLy's `parafac`."""

import numpy as np

from tensorreg.algebra import tensorly_backend

NAME = "TensorLy parafac"
_MOST_ENTRIES = 5e7
_ENTRIES_FOR_RESTARTS = 1e6


def obstacle(entries: int, rank: int) -> str | None:
    """Why it cannot be fitted, if it cannot."""
    if rank == 0:
        return "the model has no component, so there is no rank to match"
    if entries > _MOST_ENTRIES:
        return f"it would hold several copies of the {entries:,} entries in memory"
    return None


def fit_factors(tensor: np.ndarray, observed: np.ndarray, rank: int, seed: int) -> list[np.ndarray]:
    """The factors fitted to the `observed` entries: of a small tensor, the best of three random starts."""
    known = tensor[observed].astype(np.float64)
    scale = float(np.sqrt(np.square(known).mean())) or 1.0
    filled = np.full(tensor.shape, known.mean() / scale)
    filled[observed] = known / scale
    random = np.random.RandomState(seed)
    fits = []
    with tensorly_backend("numpy") as tensorly:
        from tensorly.decomposition import parafac

        for _ in range(3 if tensor.size <= _ENTRIES_FOR_RESTARTS else 1):
            # The tiny ridge keeps a step solvable at a rank above the size of a mode.
            fit = parafac(
                filled,
                rank,
                n_iter_max=300,
                init="random",
                tol=1e-7,
                mask=observed,
                random_state=random,
                l2_reg=1e-12,
            )
            fits.append((np.square(tensorly.cp_to_tensor(fit) - filled)[observed].sum(), fit))
    weights, (first, *others) = min(fits, key=lambda pair: pair[0])[1]
    return [first * weights * scale, *others]
