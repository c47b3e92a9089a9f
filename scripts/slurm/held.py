"""A model that waits to be killed after its first fold, so that no check races with the run's end."""

import os
import time

from experiments.tasks.session import Session
from tensorreg import TensorGLMCV


def glm(**arguments: object) -> TensorGLMCV:
    """It waits on a Slurm job's first start, and wherever `TENSORREG_HOLD` is set."""
    first_start = "SLURM_ARRAY_JOB_ID" in os.environ and os.getenv("SLURM_RESTART_COUNT", "0") == "0"
    if first_start or os.getenv("TENSORREG_HOLD"):
        step = Session.step

        def held(session: Session, *given: object, **named: object) -> dict:
            while any(session.folder.glob("units/fold*.npz")):
                time.sleep(0.1)
            return step(session, *given, **named)

        Session.step = held
    return TensorGLMCV(**arguments)
