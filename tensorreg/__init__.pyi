from tensorreg import algebra as algebra
from tensorreg import datasets as datasets
from tensorreg import diagnostics as diagnostics
from tensorreg import inference as inference
from tensorreg import io as io
from tensorreg import nn as nn
from tensorreg import plot as plot
from tensorreg import samples as samples
from tensorreg.estimator.checks.scoring import get_scorer as get_scorer
from tensorreg.evaluation.loop import evaluate as evaluate
from tensorreg.evaluation.result import Evaluation as Evaluation
from tensorreg.inference.activation import activation_pattern as activation_pattern
from tensorreg.inference.permutation import permutation_test as permutation_test
from tensorreg.inference.resampling import bootstrap as bootstrap
from tensorreg.inference.stability import stability_selection as stability_selection
from tensorreg.io.stored.models import load as load
from tensorreg.io.stored.models import save as save
from tensorreg.models.auto.estimators import AutoTensorClassifier as AutoTensorClassifier
from tensorreg.models.auto.estimators import AutoTensorRegressor as AutoTensorRegressor
from tensorreg.models.dwd.estimators import MultiwayDWD as MultiwayDWD
from tensorreg.models.dwd.tuning import MultiwayDWDCV as MultiwayDWDCV
from tensorreg.models.glm.estimators import TensorGLM as TensorGLM
from tensorreg.models.glm.estimators import TensorLogisticRegression as TensorLogisticRegression
from tensorreg.models.glm.tuning import TensorGLMCV as TensorGLMCV
from tensorreg.models.glm.tuning import TensorLogisticRegressionCV as TensorLogisticRegressionCV
from tensorreg.models.parafac.estimators import SparseCP as SparseCP
from tensorreg.models.parafac.tuning import SparseCPCV as SparseCPCV
from tensorreg.models.parafac.tuning import sparse_cp_path as sparse_cp_path
from tensorreg.models.ridge.estimators import TensorRidge as TensorRidge
from tensorreg.models.ridge.estimators import TensorRidgeClassifier as TensorRidgeClassifier
from tensorreg.models.surf.estimators import SURFRegressor as SURFRegressor
from tensorreg.models.surf.estimators import surf_path as surf_path
from tensorreg.runtime.checkpoint import checkpointing as checkpointing
from tensorreg.runtime.memory import memory_budget as memory_budget
from tensorreg.runtime.progress import showing_progress as showing_progress

__version__: str
__all__: list[str]
