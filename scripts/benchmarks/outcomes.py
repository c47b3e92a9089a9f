"""The other outcomes, intervals and entry_test. The peers need scikit-survival, himalaya and nilearn."""

import time
import warnings
from statistics import geometric_mean

import numpy as np
from sklearn.metrics import log_loss, r2_score
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold

import tensorreg
from scripts.benchmarks import suite
from scripts.benchmarks.ensemble import data_folder, peer_module
from scripts.benchmarks.harness import Bench, Side, part
from scripts.benchmarks.volumes import volumes
from tensorreg.outcomes.survival import as_records


def _standardised(old: np.ndarray, new: np.ndarray) -> list[np.ndarray]:
    old, new = (each.reshape(len(each), -1).astype(float) for each in (old, new))
    spread = np.nanstd(old, 0)
    return [
        np.nan_to_num((each - np.nanmean(old, 0)) / np.where(spread > 0, spread, np.inf))
        for each in (old, new)
    ]


def _coxnet(X: np.ndarray, y: np.ndarray, new: np.ndarray, truth: np.ndarray) -> float:
    kind, (X, new) = peer_module("sksurv.linear_model").CoxnetSurvivalAnalysis, _standardised(X, new)
    path, inner = kind(l1_ratio=0.5, n_alphas=30, alpha_min_ratio=0.01).fit(X, y), np.zeros(30)
    concordance = peer_module("sksurv.metrics").concordance_index_censored
    for train, test in StratifiedKFold(5, shuffle=True, random_state=0).split(X, y["event"]):
        fit = kind(l1_ratio=0.5, alphas=path.alphas_).fit(X[train], y[train])
        for place, alpha in enumerate(path.alphas_):
            inner[place] += concordance(y["event"][test], y["time"][test], fit.predict(X[test], alpha))[0]
    return concordance(truth["event"], truth["time"], path.predict(new, path.alphas_[inner.argmax()]))[0]


@part
def survival(bench: Bench) -> None:
    """AutoTensorSurvival against a Coxnet that is tuned by inner folds."""

    def ours(X: np.ndarray, y: np.ndarray, new: np.ndarray, truth: np.ndarray) -> float:
        return tensorreg.AutoTensorSurvival(device=bench.device).fit(X, y).score(new, truth)

    leads, ratios = [], []
    for path in sorted(data_folder("survival").glob("*.npz")):
        with np.load(path) as file:
            X, y, found = file["X"], as_records(file["event"], file["y"]), []
        for train, test in StratifiedKFold(5, shuffle=True, random_state=0).split(X, y["event"]):
            for method in (ours, _coxnet):
                start = time.perf_counter()
                with warnings.catch_warnings(action="ignore"):
                    found.append([method(X[train], y[train], X[test], y[test]), time.perf_counter() - start])
        scores, seconds = np.reshape(found, (5, 2, 2)).T
        leads.append(scores[0].mean() - scores[1].mean())
        ratios.append(np.median(seconds[0]) / np.median(seconds[1]))
        bench.figure(
            path.stem, scores[0].mean(), at_least=scores[1].mean(), note=f"in {ratios[-1]:.2f}× its time"
        )
    bench.figure("mean lead", np.mean(leads), at_least=0.01)
    bench.figure("time, geometric mean", geometric_mean(ratios), "×", at_most=3)


@part
def several(bench: Bench) -> None:
    """The mean R² of several outcomes, against the published better of the flat ridge and PLS."""
    for kind in (tensorreg.TensorRidge, tensorreg.AutoTensorRegressor):
        leads = []
        for name, best in {"dorrit": 0.963, "hiv_functions": 0.403, "sst_field": 0.495}.items():
            with (
                np.load(data_folder(f"outcomes/{name}.npz")) as file,
                warnings.catch_warnings(action="ignore"),
            ):
                X, y, groups = file["X"], file["y"].astype(float), file.get("groups")
                splitter = KFold(5, shuffle=True, random_state=0) if groups is None else GroupKFold(5)
                predicted = y.copy()
                for train, test in splitter.split(X, groups=groups):
                    own = None if groups is None else groups[train]
                    predicted[test] = (
                        kind(device=bench.device).fit(X[train], y[train], groups=own).predict(X[test])
                    )
            leads.append(r2_score(*(each.reshape(len(y), -1) for each in (y, predicted))) - best)
            bench.figure(f"{kind.__name__}, {name}", best + leads[-1], at_least=best - 0.01)
        bench.figure("mean lead", np.mean(leads), at_least=0)


@part
def thousand_outcomes(bench: Bench) -> None:
    """1,000 outcomes of 500 samples of 32 × 64, against himalaya's KernelRidgeCV."""
    rng, kind = np.random.default_rng(0), peer_module("himalaya.kernel_ridge").KernelRidgeCV
    X = rng.standard_normal((600, 2048), np.float32)
    y = X @ (rng.standard_normal((2048, 5)).cumsum(0) @ rng.standard_normal((5, 1000))).astype(np.float32)
    y = y / y.std(0) + rng.standard_normal(y.shape, np.float32)
    arrays = X.reshape(600, 32, 64)
    ours = Side(
        lambda: tensorreg.TensorRidge().fit(arrays[100:], y[100:]),
        lambda m: 1 - m.score(arrays[:100], y[:100]),
    )
    peer = Side(
        lambda: kind(np.logspace(-2, 7, 19)).fit(X[100:], y[100:]),
        lambda m: 1 - r2_score(y[:100], m.predict(X[:100])),
    )
    bench.race("time, and 1 − R²", ours, {"KernelRidgeCV": peer}, within=3, repeats=3)


def _numeric_sets() -> dict[str, list[suite.Fold]]:
    sets = {path.stem: list(suite.folds(path)) for path in suite.set_paths()}
    return {name: folds for name, folds in sets.items() if not folds[0].classes}


@part
def grades(bench: Bench) -> None:
    """The ordinal ridge's log loss less the unordered one's, on the suite's numbers cut into five."""
    for name, folds in _numeric_sets().items():
        cuts, losses = np.quantile(np.concatenate([fold.truth for fold in folds]), [0.2, 0.4, 0.6, 0.8]), []
        for fold in folds:
            y, truth = np.digitize(fold.y, cuts), np.digitize(fold.truth, cuts)
            with warnings.catch_warnings(action="ignore"):
                fits = [
                    tensorreg.TensorRidgeClassifier(ordinal=own).fit(fold.X, y, groups=fold.groups)
                    for own in (True, False)
                ]
                losses.append(
                    [log_loss(truth, fit.predict_proba(fold.new), labels=fit.classes_) for fit in fits]
                )
        ordinal, plain = np.mean(losses, 0)
        bench.figure(name, ordinal - plain, at_most=0, note=f"({ordinal:.3f} against {plain:.3f})")


@part
def intervals(bench: Bench) -> None:
    """The coverage of 90% intervals on the suite's numbers, and their width in units of y's spread."""
    for names in (suite.RIDGE, suite.AUTO, ("TensorEnsembleRegressor", "")):
        shares = []
        for name, folds in _numeric_sets().items():
            with warnings.catch_warnings(action="ignore"):
                lower, upper = np.hstack(
                    [suite.fit_model(bench, names, fold).predict_interval(fold.new) for fold in folds]
                )
            truth = np.concatenate([fold.truth for fold in folds])
            shares.append(100 * np.mean((lower <= truth) & (truth <= upper)))
            bench.figure(
                f"{names[0]}, {name}",
                shares[-1],
                "%",
                note=f"width {np.mean(upper - lower) / truth.std():.2f}",
            )
        bench.figure(
            "mean, wanted from 87 to 94",
            np.mean(shares),
            "%",
            **{"at_least": 87} if np.mean(shares) < 90 else {"at_most": 94},
        )


@part
def entries(bench: Bench) -> None:
    """entry_test on 100 streamed volumes of 61 × 73 × 61, against nilearn's permuted_ols inside the head."""
    theirs = peer_module("nilearn.mass_univariate").permuted_ols
    with volumes(100, (61, 73, 61)) as (X, y, coef), tensorreg.memory_budget("64MB"):
        age, head, found = np.random.default_rng(0).standard_normal((100, 1)), coef != 0, {}
        ours = Side(
            lambda: found.update(ours=tensorreg.entry_test(X, y, age)),
            warm=lambda: tensorreg.entry_test(X[:, 30], y),
        )
        options = {"n_perm": 999, "random_state": 0, "n_jobs": 2, "output_type": "dict"}
        peer = Side(lambda: found.update(theirs(y[:, None], X[:, head], age, **options)), warm=lambda: None)
        bench.race("999 permutations", ours, {"permuted_ols": peer}, speedup=3, repeats=1)
    bench.figure(
        "largest difference in t", np.abs(found["ours"].statistics[head] - found["t"][0]).max(), at_most=1e-3
    )
    bench.figure(
        "in p", np.abs(found["ours"].pvalues[head] - 10 ** -found["logp_max_t"][0]).max(), at_most=0.07
    )
