# Apply the stored model that `checkpoint` names to new data. With a target, this is an external validation.
name: predict
# The rest applies to a validation, and means what it does in task=fit.
positive: null
permutations: 0
exchange: auto
baseline: true
report: true
# That of the files in figures/: svg or pdf.
figure_format: svg
# For scans: an anatomical NIfTI image to draw the maps on. null draws them on the mean of the scans.
underlay: null
# That of the interval around each prediction, which the ridge, auto and ensemble regressors give.
confidence: 0.9
