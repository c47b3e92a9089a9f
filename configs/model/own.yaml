# Any estimator of tensorreg, by its name, with arguments added as in +model.rank=2.
_target_: ???
device: ${device}
