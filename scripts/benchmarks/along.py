"""`evaluate_along` beside MNE's `SlidingEstimator`, and its family-wise error."""

import numpy as np
from sklearn.linear_model import RidgeClassifierCV
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import tensorreg
from scripts.benchmarks import designs, verdicts
from scripts.benchmarks.harness import Bench, Side, part


@part
def sliding(bench: Bench) -> None:
    """Five folds at each of 100 times, for 200 trials of 64 channels. Both sides tune among 15 penalties."""
    from mne.decoding import SlidingEstimator, cross_val_multiscore

    X = np.random.default_rng(0).standard_normal((200, 64, 100))
    y = np.arange(200) % 2
    X[y == 1, :8, 40:60] += 0.4
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    ridge = make_pipeline(StandardScaler(), RidgeClassifierCV(64 * np.logspace(-3, 4, 15)))
    theirs = SlidingEstimator(ridge, "roc_auc", verbose=False)

    def ours(count: int) -> np.ndarray:
        model = tensorreg.TensorRidgeClassifier()
        return tensorreg.evaluate_along(model, X, y, 2, cv=folds, n_permutations=count).scores

    def loss(scores: np.ndarray) -> float:
        return float(1 - scores[40:60].mean())

    peer = Side(lambda: cross_val_multiscore(theirs, X, y, cv=folds, verbose=False).mean(0), loss)
    for title, count, speedup in (("the scores", 0, 20), ("ours with 999 permutations too", 999, None)):
        side = Side(lambda count=count: ours(count), loss)
        bench.race(title, side, {"SlidingEstimator": peer}, speedup=speedup, loss_slack=0.02, repeats=3)


@part
def errors(bench: Bench) -> None:
    """The family-wise error in 500 null studies of each design, with three windows and 99 permutations."""
    for design in (designs.plain, designs.sorted_by_class, designs.age_curve, designs.held_out_sites):
        found = []
        for number in range(500):
            data = verdicts.draw(design, 0.0, number)
            result = tensorreg.evaluate_along(**data, mode=1, n_permutations=99, random_state=number)
            found.append(result.pvalues.min() <= 0.05)
        bench.figure(design.__name__.replace("_", " "), 100 * np.mean(found), "%", at_most=7)
