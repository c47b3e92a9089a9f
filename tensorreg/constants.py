"""The tuned constants of the ridge, auto, the ensemble and the imputer.

`scripts/benchmark ablation` measures what each rule earns on real data.
"""

# The ridge's priors

# The search tries these families in this order. Each is tried only on a mode of at least this length.
SHORTEST_MODES = {"smooth": 2, "whitening": 2, "smooth whitening": 9}
# Each smooth prior has a correlation length in steps, and a rough or a smooth kernel (true or false). It is
# tried on a mode whose span, in steps, exceeds the third number.
LENGTHS = ((2.5, True, 0), (5, False, 7.5), (10, True, 8), (50, True, 42))
# Long modes also get correlation lengths that are a share of their span. The second number is the span
# from which each share is tried.
SHARES_OF_SPAN = ((1 / 50, 4000), (1 / 8, 120))
# These are the correlation lengths, in steps, of the priors that both smooth and whiten.
WHITENED_LENGTHS = (1.5, 5)
# Whitening first adds this share of the mean variance to every direction, so that noise is not blown up.
FLOOR = 0.03
# Under the shared prior, a mode's entries have a common value of variance 1. Each entry varies about that
# value with this variance.
OWN_SHARE = 0.3
# Priors are cached by combinations of the modes' bands. Each costs an n × n matrix, so they are capped.
MOST_CELLS = 150
# An entry that is non-zero in a smaller share of the samples than this is never enlarged by standardising.
RARE = 0.1
# Standardising is not tried where the entries' spreads differ by less than this many times what chance gives.
EVEN = 1.5

# The search among the priors. A score is a log likelihood.

# A stronger prior of a family is tried only if the milder one scores at most this far below independence.
NO_WORSE = 1.0
# The candidates are averaged, each with a share that is proportional to exp(score / TEMPERATURE).
TEMPERATURE = 2.0
# A candidate that scores this far below the best gets no share.
REACH = 6.0
# The ridge without structure gets this share if its held-out error is as low as the best candidate's.
PLAIN_SHARE = 0.3
# A score gives this weight to the marginal likelihood, and the rest to the noisier held-out error.
EVIDENCE = 0.6
# Held-out residuals that span less than this share of the samples' directions cannot choose a penalty that
# is weaker than the marginal likelihood's.
RESIDUAL_SHARE = 0.5
# A mode's own eigenvectors cost a pass over X, and cosines do not. The eigenvectors are used if they gain at
# least this much log likelihood for each index of the mode.
STATIONARY = 0.05
# Cosines are used without that comparison if neighbouring indices correlate by at least ORDERED, in a mode
# of at least SHORTEST_ORDERED indices.
ORDERED = 0.5
SHORTEST_ORDERED = 16

# The focused ridge, which gives more prior variance to the entries that go with y

# It keeps those bands of a mode that hold this share of the variance of the prior's scores.
KEPT_VARIANCE = 0.99
# The entries' relevances have a mean of 1. An entry that shows no association with y gets this one.
LEAST_RELEVANCE = 0.05
# It tries these multiples of the penalty that was best without relevance.
FOCUSED_PENALTIES = (0.1, 10**-0.5, 1.0, 10**0.5, 10.0)

# From least-squares scores to log odds

# The scores' covariance within classes is kept invertible by adding this share of its mean variance.
SHRINKAGE = 0.1
# The calibration acts as if this many samples were misclassified, so its gain stays finite where the classes
# separate perfectly.
DOUBT = 0.5
# Tuning on pure noise gains about this much held-out log likelihood. The calibration discounts that much.
LUCK = 2.0

# Auto's blend

# The sparse model stands alone if it leads the ridge by SPARSE_LEAD standard errors of the held-out loss, and
# the blend leads it by less than BLEND_LEAD.
SPARSE_LEAD = 1.0
BLEND_LEAD = 2.0
# The sparse model is not tuned at all if the signal is diffuse. That is so if the ridge explains more than
# the share EXPLAINED of the loss, the focused ridge leads it by less than FOCUSED_LEAD standard errors, and a
# summary of rank 3 has a fidelity below LOW_FIDELITY.
EXPLAINED = 0.45
FOCUSED_LEAD = 0.5
LOW_FIDELITY = 0.75

# The ensemble's blend

# Parts are judged within groups if at least this share of the variance of y lies within them.
WITHIN_SHARE = 0.75
# A part competes for a share if it gains this share of the log likelihood that the best part gains.
CONTENDER_GAIN = 0.3
# On pure noise the best blend gains up to about this much log likelihood. Below it the linear model stands.
VIEWS_LUCK = 4.0
# It also stands alone unless the blend leads it by this many standard errors of the held-out loss.
VIEWS_LEAD = 0.5
# The blend must also gain this much log likelihood, since parts without evidence can differ steadily but by
# next to nothing.
VIEWS_GAIN = 0.5
# With several arrays, the gain that is needed grows by this much times the logarithm of their number.
ARRAYS_LUCK = 4.0

# The ensemble's ridge on the strongest entries

# It keeps at most this many entries. A quarter as many predict worse, and the time grows with the cube.
MOST_SCREENED = 512
# It averages over these penalties. The penalty on a standardised entry is one of them times the entry's rank.
SCREENED_PENALTIES = (0.1, 1.0, 10.0, 100.0)

# The tuned GLM and DWD

# Before a mode is whitened, this share of its mean variance is added to every direction.
MODE_FLOOR = 0.5
# Raw or whitened entries replace standardised ones only if they lead by this many standard errors.
SCALING_LEAD = 1.0

# Several outcomes

# Each component's log penalty has a normal prior about the shared one, with this standard deviation.
OUTCOME_SPREAD = 4.0

# Filling gaps

# The imputer gives each entry a noise of its own with this variance, where the shared variance is 1.
FILL_NOISE = 0.3
# It shrinks each mode's covariance towards the mean covariance at the same lag. That mean has the weight of
# FILL_LEAN * (the mode's length) observed pairs.
FILL_LEAN = 0.25
# Each round learns this many principal components. It begins with few, because spare ones would learn the
# errors of an early fill and keep them.
FILL_PATTERNS = (3, 3, 5, 5, 7, 10)
# One fill counts as better than another only if its error is lower by this share.
FILL_LEAD = 0.02
