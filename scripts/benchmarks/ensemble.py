"""The ensemble beside each field's own best tool. The peers need pyriemann, aeon and himalaya."""

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LogisticRegression, RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import tensorreg
from scripts.benchmarks import suite
from scripts.benchmarks.harness import Bench, Side, Skip, part
from tensorreg.views import Covariance, RandomFilters

ENSEMBLE = ("TensorEnsembleRegressor", "TensorEnsembleClassifier")
# An RBF machine, shrinkage LDA, an RBF machine on each patch's mean, and LightGBM, on the same folds.
FURTHER_PEERS = {
    "erp_covariances": 0.949,
    "erp_gambling": 0.652,
    "pines_patches": 0.926,
    "covid_antibody_days": 0.611,
}


def peer_module(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise Skip(f"needs {name.partition('.')[0]}") from error


def data_folder(name: str) -> Path:
    if not (path := Path(os.environ.get("TENSORREG_DATA", "")) / name).exists():
        raise Skip(f"needs {name} in the folder that TENSORREG_DATA names")
    return path


def _ours(bench: Bench, names: tuple[str, str], **options: Any) -> Callable[[suite.Fold], list[np.ndarray]]:
    return lambda fold: suite.predictions(suite.fit_model(bench, names, fold, **options), fold, False)


@part
def lead(bench: Bench) -> None:
    """The suite, beside auto and each set's best peer in peer_scores.csv, picked with hindsight."""
    best, rows = pd.read_csv(data_folder("peer_scores.csv"), index_col=0).iloc[:, 1:].max(axis=1), {}
    for path in suite.set_paths():
        ((ours,), seconds), ((auto,), less) = (
            suite.cross_validate(path, _ours(bench, n)) for n in (ENSEMBLE, suite.AUTO)
        )
        rows[path.stem] = {
            "peer": ours - best.get(path.stem, np.nan),
            "auto": ours - auto,
            "time": seconds / less,
        }
        bench.figure(path.stem, ours, note=f"auto {auto:.3f}, best peer {best.get(path.stem, np.nan):.3f}")
    table = pd.DataFrame(rows).T
    bench.figure("lead over the best peer", table["peer"].mean(), at_least=0.01)
    for title, confirms in (("design", False), ("confirmation", True)):
        bench.figure(
            f"on the {title} sets", table["peer"][table.index.isin(suite.CONFIRMATION) == confirms].mean()
        )
    bench.figure("sets over 0.03 below it", (table["peer"] < -0.03).sum(), at_most=2)
    bench.figure("against auto, mean", table["auto"].mean())
    bench.figure("against auto, worst", table["auto"].min(), at_least=-0.02, note=table["auto"].idxmin())
    bench.figure("time over auto's, geometric mean", geometric_mean(table["time"]), "×", at_most=3)


@part
def speed(bench: Bench) -> None:
    """The ensemble's time over auto's, on the first fold of each set of the suite."""
    ratios = []
    for path in suite.set_paths():
        fold = next(suite.folds(path))
        if not ratios:  # the first fits load the kernels
            warm = replace(fold, y=(fold.y > np.median(fold.y)).astype(int), classes=True)
            for each in (fold, warm):
                suite.fit_model(bench, ENSEMBLE, each)
        seconds = []
        for names in (ENSEMBLE, suite.AUTO):
            start = time.perf_counter()
            suite.fit_model(bench, names, fold)
            seconds.append(time.perf_counter() - start)
        ratios.append(seconds[0] / seconds[1])
        bench.figure(path.stem, ratios[-1], "×")
    bench.figure("time over auto's, geometric mean", geometric_mean(ratios), "×", at_most=3)


@part
def further(bench: Bench) -> None:
    """Four sets on which no rule was chosen, beside each one's best peer. The options are scored apart."""
    leads = []
    for name, peer in FURTHER_PEERS.items():
        path = data_folder(f"further/{name}.npz")
        with np.load(path) as file:
            groups = file.get("groups")
            has_gaps = np.isnan(file["X"]).any()
        (ours,), _ = suite.cross_validate(path, _ours(bench, ENSEMBLE))
        leads.append(ours - peer)
        bench.figure(name, ours, note=f"best peer {peer:.3f}")
        options: dict[str, dict[str, Any]] = {} if groups is None else {"recenter": {"recenter": True}}
        options |= {"gaps": {"views": ["auto", "gaps"]}} if has_gaps else {}
        for title, arguments in options.items():
            (score,), _ = suite.cross_validate(path, _ours(bench, ENSEMBLE, **arguments))
            bench.figure(f"{name} with {title}", score)
    bench.figure("lead over the best peer", np.mean(leads), at_least=0)


def motor_eeg(n: int = 200, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """22 channels that mix pink noise, with one of two rhythms of 11 Hz weakened in each class."""
    rng, y, hertz = np.random.default_rng(seed), np.arange(n) % 2, np.fft.rfftfreq(256, 1 / 128)
    gains = np.tile(1 / np.sqrt(1 + hertz), (n, 30, 1))
    gains[:, :2] += np.exp(-((hertz - 11) ** 2) / 4) * np.where(y[:, None] == [0, 1], 0.5, 0.9)[..., None]
    sources = np.fft.irfft(np.fft.rfft(rng.standard_normal((n, 30, 256))) * gains)
    return (rng.standard_normal((22, 30)) @ sources).astype(np.float32), y


def _peers() -> dict[str, Any]:
    riemann = peer_module("pyriemann")
    rocket = peer_module("aeon.transformations.collection.convolution_based")
    tangent = [riemann.estimation.Covariances("oas"), riemann.tangentspace.TangentSpace()]
    return {
        "pyRiemann": make_pipeline(*tangent, LogisticRegression(max_iter=1000)),
        "MiniRocket": make_pipeline(
            rocket.MiniRocket(random_state=0), StandardScaler(), RidgeClassifierCV(np.logspace(-3, 3, 10))
        ),
    }


@part
def peers(bench: Bench) -> None:
    """Simulated motor EEG and two real series, beside pyRiemann, MiniRocket and extra trees."""
    X, y = motor_eeg(400)
    sets = {"simulated motor EEG": [suite.Fold(X[:200], y[:200], None, X[200:], y[200:], True)]}
    sets |= {
        name: list(suite.folds(data_folder(f"suite/{name}.npz")))
        for name in ("eeg_alcohol_trials", "racket_sports")
    }
    for name, folds in sets.items():
        truths, others = [fold.truth for fold in folds], {}
        with warnings.catch_warnings(action="ignore"):
            for peer, model in _peers().items():
                others[peer] = [
                    model.fit(f.X.astype(float), f.y).decision_function(f.new.astype(float)) for f in folds
                ]
        trees = [
            ExtraTreesClassifier(300, random_state=0)
            .fit(f.X.reshape(len(f.X), -1), f.y)
            .predict_proba(f.new.reshape(len(f.new), -1))
            for f in folds
        ]
        others["extra trees"] = [own[:, 1] if own.shape[1] == 2 else own for own in trees]
        others["auto"] = [_ours(bench, suite.AUTO)(fold)[0] for fold in folds]
        note = ", ".join(f"{peer} {suite._score(truths, own, True):.3f}" for peer, own in others.items())
        bench.figure(
            name, suite._score(truths, [_ours(bench, ENSEMBLE)(fold)[0] for fold in folds], True), note=note
        )


@part
def views(bench: Bench) -> None:
    """The filter and covariance views against aeon's and pyRiemann's transformers, on 200 × 22 × 256."""
    (X, _), theirs = motor_eeg(), _peers()
    for view, name in ((RandomFilters(), "MiniRocket"), (Covariance(), "pyRiemann")):
        peer = theirs[name][:1] if name == "MiniRocket" else theirs[name][:2]
        peer[0].set_params(**{"n_jobs": 2} if name == "MiniRocket" else {})
        sides = [Side(lambda own=own: own.fit_transform(X)) for own in (view, peer)]
        bench.race(type(view).__name__, sides[0], {name: sides[1]}, speedup=1, repeats=3)


@part
def arrays(bench: Bench) -> None:
    """The sets with several arrays, beside auto on the first array and himalaya's published scores."""
    himalaya, scores = {"milk_bmi": 0.147, "gingivitis": 0.790, "hormone_saliva": 0.627}, []
    for name, theirs in himalaya.items():
        path = data_folder(f"arrays/{name}.npz")
        with np.load(path) as file:
            whole = {key: file[key] for key in ("X", "X2", "X3")}

        def several(fold: suite.Fold, whole: dict[str, np.ndarray] = whole) -> list[np.ndarray]:
            old, new = ({key: own[rows] for key, own in whole.items()} for rows in (fold.X, fold.new))
            return _ours(bench, ENSEMBLE)(replace(fold, X=old, new=new))

        (ours,), _ = suite.cross_validate(path, several, lambda X: np.arange(len(X)))
        (auto,), _ = suite.cross_validate(path, _ours(bench, suite.AUTO))
        scores.append([ours - theirs, ours - auto])
        bench.figure(name, ours, note=f"himalaya {theirs:.3f}, auto on the first array {auto:.3f}")
    for title, gain in zip(("himalaya", "auto on the first array"), np.mean(scores, 0)):
        bench.figure(f"mean lead over {title}", gain, at_least=0)


@part
def many_samples(bench: Bench) -> None:
    """The ensemble on 20,000 samples of 4 × 32, beside auto."""
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((21_000, 4, 32), np.float32), rng.standard_normal(21_000)
    X[:, 0] *= np.exp(y / 3)[:, None]
    sides = [
        Side(
            lambda kind=kind: kind().fit(X[1000:], y[1000:]),
            lambda model: 1 - model.score(X[:1000], y[:1000]),
            warm=lambda: None,
        )
        for kind in (tensorreg.TensorEnsembleRegressor, tensorreg.AutoTensorRegressor)
    ]
    bench.race("time, and 1 − R²", sides[0], {"auto": sides[1]}, loss_slack=None, repeats=1)
