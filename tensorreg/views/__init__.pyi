from tensorreg.views.covariance import BandPower as BandPower
from tensorreg.views.covariance import Covariance as Covariance
from tensorreg.views.filters import RandomFilters as RandomFilters
from tensorreg.views.radial import RadialFeatures as RadialFeatures

__all__: list[str]
