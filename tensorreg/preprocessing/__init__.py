"""The usual preparation of multiway data, as scikit-learn transformers that learn from training samples only.

Modes count from 0, the samples', or go by name. Gaps stay gaps, and labels are kept. `tensorreg.save` stores
a `Pipeline` of these steps and a model.
"""

from tensorreg.preprocessing.harmonize import Harmonize
from tensorreg.preprocessing.log_ratio import LogRatio
from tensorreg.preprocessing.scaling import Center, Scale
from tensorreg.preprocessing.scatter import MaskScatter

__all__ = ["Center", "Harmonize", "LogRatio", "MaskScatter", "Scale"]
