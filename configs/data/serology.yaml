# COVID-19 serology, deceased against severe. It comes with TensorLy.
# It does not say which sera are of one patient, so its held-out scores are too good.
name: serology
