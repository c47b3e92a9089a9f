"""The `prepare` key: steps of `tensorreg.preprocessing` that go before the model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from omegaconf import DictConfig, OmegaConf
from sklearn.pipeline import Pipeline, make_pipeline

from experiments.data import Dataset
from experiments.tasks.models import is_decomposition, study_arguments
from tensorreg import preprocessing
from tensorreg.estimator.arguments import check_option
from tensorreg.inference.routing import through_steps

_STEPS = {
    "center": preprocessing.Center,
    "scale": preprocessing.Scale,
    "log_ratio": preprocessing.LogRatio,
    "mask_scatter": preprocessing.MaskScatter,
    "harmonize": preprocessing.Harmonize,
}


def with_preparation(cfg: DictConfig, estimator: Any, data: Dataset) -> Any:
    """The estimator, or a pipeline that ends in it."""
    given = (
        OmegaConf.to_container(cfg.prepare) if OmegaConf.is_config(cfg.get("prepare")) else cfg.get("prepare")
    )
    steps = []
    for item in given if isinstance(given, list) else filter(None, [given]):
        for name, arguments in (item if isinstance(item, Mapping) else {str(item): {}}).items():
            step = _STEPS[check_option("Each step of prepare", name, tuple(_STEPS))]()
            if not isinstance(arguments, Mapping) or not arguments.keys() <= step.get_params().keys():
                raise ValueError(
                    f"In prepare, {name!s} takes the keys {list(step.get_params())}; got {arguments}."
                )
            steps.append(step.set_params(**arguments))
    if is_decomposition(estimator) and any(isinstance(step, preprocessing.Harmonize) for step in steps):
        raise ValueError("prepare=[harmonize] is for the models that predict, which take covariates.")
    if steps and data.arrays:
        raise ValueError("prepare takes one array, and not data=several.")
    return make_pipeline(*steps, estimator) if steps else estimator


def prepared(model: Any, data: Dataset) -> Dataset:
    """The data as the last step of a fitted model is given them."""
    if not isinstance(model, Pipeline):
        return data
    columns = {"covariates": study_arguments(data, data.X, None)["covariates"]}
    return replace(data, X=through_steps(model, data.labelled(), columns).values)
