"""The text of the arguments and attributes that many public names share, and the means to cite it."""

import inspect
import re
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")

SECTIONS = ("Parameters", "Attributes", "Returns")
_NAMES = re.compile(r"\*{0,2}\w+(, \*{0,2}\w+)*,?")

SHARED = """
Parameters
----------
X : array of shape (n_samples, p_1, …, p_D)
    The samples, along axis 0: NumPy, `np.memmap`, torch, xarray or a reader's `LabelledArray`. Labelled
    input is matched by its names and ids, and plain arrays by position. X is never changed.
y : array of shape (n_samples,)
    The outcome of each sample.
covariates : array or DataFrame of shape (n_samples, n_covariates), optional
    Variables to adjust for, such as age. They are never penalised, and a model that was fitted with
    them needs them to predict. A DataFrame's columns of words are dummy-coded, and a level
    that the fit never saw is scored as the average one.
sample_weight : array of shape (n_samples,), optional
    A weight counts as that many copies of the sample, and 0 leaves it out.
groups : array of shape (n_samples,), optional
    The subject, or other unit, that each sample belongs to. A group is never split between folds.
offset : array of shape (n_samples,), optional
    A known term of the linear predictor, such as the log of an exposure.
cv : int, scikit-learn splitter or list of (train, test) indices
    The folds. A number gives that many shuffled folds, stratified for classes.
class_weight : None, "balanced" or dict
    A weight for each label, which multiplies the sample weights. "balanced" gives the classes equal totals.
fit_intercept : bool
    Whether to fit an intercept. It is never penalised.
standardize : bool
    Whether to scale each entry of X to unit variance before the penalty acts. `coef_` stays in the units
    of the raw input.
symmetric : bool
    For samples that are symmetric in two modes, as connectomes are: each component has one factor for both,
    up to its sign. It is then a set of nodes whose edges all go with y, or all against it.
sparsity : "allowed" or "required"
    "allowed" takes the best candidate, which may have no zero at all. "required" takes the one with the most
    zeros, among those within a standard error of the best that has any.
missing : "error" or "impute"
    Whether NaN in X is refused, or filled by a model that is learnt from the training samples. An entry
    that every training sample lacks is left out in both cases.
warm_start : bool
    Whether to start from the previous fit.
max_iter : int
    The most iterations. Running out of them raises a `ConvergenceWarning`.
device : None, "auto", str or torch.device
    Where to compute. None is the device of X, and "auto" is a GPU if there is one.
random_state : None, int or NumPy generator
    The seed of every random choice. None is 0, so results repeat, and the global random state is untouched.
verbose : bool
    Whether to show a progress bar.
summary_rank : int
    The most components in `weights_` and `factors_`, the low-rank summary of `coef_`.
ordinal : bool
    Take the classes as ordered grades, with one coefficient and a threshold between neighbours. Their order
    is that of an ordered `pandas.Categorical`, or of numbers.
encoding, delimiter, decimal : str, optional
    Of a text file, such as "cp1250", "semicolon" and "comma". By default they are detected.
header, row_labels : bool, optional
    Whether the first row, and the first column, of a matrix in text hold labels. By default that is detected.
missing_values : number or list of numbers
    Codes that stand for a missing value, such as -9. They become NaN.
window, events : pair of seconds, and list of names
    For a continuous EEG or MEG recording: the stretch around each event that makes a sample, and which
    events to take. By default -0.2 to 0.5 s around all of them.

Attributes
----------
coef_ : ndarray of shape (p_1, …, p_D)
    The coefficient of each entry, in the units of the raw input. With more than two classes it has a
    leading axis of classes.
intercept_ : float, or ndarray of shape (n_classes,) with more than two classes
    The intercept.
covariate_coef_ : ndarray of shape (n_covariates,), or (n_classes, n_covariates) with more than two classes
    The coefficients of the covariates.
weights_ : ndarray of shape (n_components,)
    The size of each component, largest first.
factors_ : list of ndarray of shape (p_d, n_components)
    For each mode, the components' loadings as unit columns. `tensorly.cp_to_tensor((weights_, factors_))`
    rebuilds the array that they describe.
importances_ : ndarray of shape (n_components,)
    Each component's share of the variance of the score.
summary_fidelity_ : float
    How closely the low-rank summary follows `coef_`; 1 is exactly.
thresholds_ : ndarray of shape (n_classes - 1,)
    With `ordinal`, the scores at which one grade gives way to the next.
rank_ : int
    The number of components that are not zero.
classes_ : ndarray of shape (n_classes,)
    The labels, sorted. With two, a positive score stands for `classes_[1]`.
objective_ : float
    The value of the objective at the fit.
n_iter_ : int
    The number of iterations that the fit took.
converged_ : bool
    Whether the solver met its tolerance.
cv_results_ : dict of ndarray
    A row for each candidate that was tried, ready for `pandas.DataFrame`. A higher `mean_score` is better.
standardize_, scaling_scores_ : bool or "whiten", and dict
    The scaling that was chosen, whose candidates `cv_results_` lists; and the score of each that was tried.
sparsity_scores_ : dict
    The `mean_score` of the "chosen" candidate, of the "best", and of the best "sparse" one, if any has zeros.
grid_edges_ : dict
    The choices that lie at an end of their grid, such as {"rank": "largest"}. A wider grid may do better.
module_ : torch.nn.Module
    The module of `tensorreg.nn` that holds the parameters and makes the predictions.
mode_names_, mode_labels_ : list or None
    The name of each mode and the labels along it, if X was labelled.
covariate_names_, covariate_levels_ : ndarray of shape (n_covariates,) and dict, or None
    The names of the covariates, if they had any; and for each that is text, the share of each level.
space_ : dict or None
    The grid of voxels, if X was read from scans.
excluded_ : bool ndarray of shape (p_1, …, p_D) or None
    The entries that were left out because no training sample has them.
imputer_, filled_share_ : Imputer or None, and float
    The model that fills gaps in X, and the share of the training entries that it filled.
"""


def documented(*like: object) -> Callable[[T], T]:
    """Complete the numpydoc docstring of a function, or of a class and the methods that it defines.

    Under Parameters, Attributes or Returns, a line of bare names, such as `device, verbose`, is replaced by
    their entries. These come from the same section of the first docstring in `like` that has them, and else
    from `SHARED`. For a method, a class in `like` offers its method of that name.
    """

    def complete(target: T) -> T:
        _complete(target, like)
        if isinstance(target, type):
            for name, member in vars(target).items():
                if inspect.isfunction(member):
                    _complete(member, tuple(getattr(each, name) for each in like if hasattr(each, name)))
        return target

    return complete


def entries(docstring: str | None) -> dict[tuple[str, str], str]:
    """The text that describes each name, by (section, name)."""
    return {
        (section, name.strip("*")): block
        for section, block in _blocks(docstring or "")
        if section in SECTIONS and not _NAMES.fullmatch(block)
        for name in block.split("\n")[0].split(" : ")[0].split(", ")
    }


def _blocks(docstring: str) -> Iterator[tuple[str, str]]:
    """Each unindented line with the indented ones below it, and its section. A heading is in none."""
    blocks, section = re.split(r"\n(?!\n* )", inspect.cleandoc(docstring)), ""
    for block, following in zip(blocks, [*blocks[1:], ""]):
        heading = following.startswith("---")
        section = block if heading else section
        yield "" if heading or block.startswith("---") else section, block


def _complete(target: object, like: tuple[object, ...]) -> None:
    if not target.__doc__ or "---" not in target.__doc__:  # `python -OO` drops docstrings
        return
    known = dict(_SHARED)
    for source in reversed(like):
        known |= entries(source.__doc__)
    blocks: list[str] = []
    for section, block in _blocks(target.__doc__):
        if section not in SECTIONS or not _NAMES.fullmatch(block):
            blocks.append(block)
            continue
        for name in re.findall(r"\w+", block):
            if (section, name) not in known:
                raise LookupError(f"The docstring of {target} cites {name!r}, which has no shared text.")
            if known[section, name] not in blocks[-1:]:  # one entry may describe several names
                blocks.append(known[section, name])
    target.__doc__ = "\n".join(blocks)


_SHARED = entries(SHARED)
