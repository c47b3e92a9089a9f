from tensorreg.nn.coupled import CoupledPARAFAC as CoupledPARAFAC
from tensorreg.nn.dwd import DWD as DWD
from tensorreg.nn.glm import GLM as GLM
from tensorreg.nn.parafac import PARAFAC as PARAFAC
from tensorreg.nn.parafac2 import ShiftedPARAFAC as ShiftedPARAFAC
from tensorreg.nn.ridge import Ridge as Ridge
from tensorreg.nn.surf import SURF as SURF
from tensorreg.nn.tucker import TuckerTensor as TuckerTensor
