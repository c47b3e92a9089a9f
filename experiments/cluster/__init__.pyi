from experiments.cluster.process import hold_samples as hold_samples
from experiments.cluster.process import is_writer as is_writer
from experiments.cluster.process import job as job
from experiments.cluster.process import require_single_process as require_single_process
from experiments.cluster.runs import Run as Run
from experiments.cluster.runs import claim_run as claim_run
from experiments.cluster.units import Units as Units
