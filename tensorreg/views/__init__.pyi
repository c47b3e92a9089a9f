from tensorreg.views.covariance import BandPower as BandPower
from tensorreg.views.covariance import Covariance as Covariance
from tensorreg.views.filters import RandomFilters as RandomFilters
from tensorreg.views.gaps import MissingEntries as MissingEntries
from tensorreg.views.pooled import PooledFeatures as PooledFeatures
from tensorreg.views.radial import RadialFeatures as RadialFeatures
from tensorreg.views.tangent import TangentSpace as TangentSpace

__all__: list[str]
