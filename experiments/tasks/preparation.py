"""The `prepare` key: steps of `tensorreg.preprocessing` that go before the model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from omegaconf import DictConfig, OmegaConf
from sklearn.pipeline import Pipeline, make_pipeline

from experiments.data import Dataset
from tensorreg import preprocessing
from tensorreg.estimator.arguments import check_option

_STEPS = {
    "center": preprocessing.Center,
    "scale": preprocessing.Scale,
    "log_ratio": preprocessing.LogRatio,
    "mask_scatter": preprocessing.MaskScatter,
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
    if steps and data.arrays:
        raise ValueError("prepare takes one array, and not data=several.")
    return make_pipeline(*steps, estimator) if steps else estimator


def prepared(model: Any, data: Dataset) -> Dataset:
    """The data as the last step of a fitted model is given them."""
    if not isinstance(model, Pipeline):
        return data
    return replace(data, X=model[:-1].transform(data.labelled()).values)
