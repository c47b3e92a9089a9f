"""The tuned constants of the ridge and of auto. `scripts/benchmark suite.ablation` measures what each
earns.
"""

# Priors
FLOOR = 0.03  # of the mean variance, added before whitening so that noise directions do not explode
OWN_SHARE = 0.3  # the variance of an entry about the value that a mode shares, which has variance 1
MOST_CELLS = 150  # combinations of the modes' bands; each costs an n × n matrix
RARE = 0.1  # an entry that is not zero in fewer of the samples is never enlarged by standardising

# The search
NO_WORSE = 1.0  # how far a prior may fall short of independence for a stronger one of its kind to be tried
TEMPERATURE = 2.0  # a candidate's share is proportional to exp(score / this)
REACH = 6.0  # and falls to zero this far below the best score
PLAIN_SHARE = 0.3  # that of the unstructured ridge, if its error is as low as the best candidate's
EVIDENCE = 0.6  # the marginal likelihood's part in a score. It is steadier than the held-out error, the rest.
STATIONARY = 0.05  # the log likelihood per index that eigenvectors must gain over cosines to be worth a pass
ORDERED, SHORTEST_ORDERED = 0.5, 16  # neighbours that correlate so much, in so long a mode, need only cosines

# Relevance
KEPT_VARIANCE = 0.99  # of the prior's scores, in the bands of a mode that a focused prior keeps
LEAST_RELEVANCE = 0.05  # that of an entry which shows no association, where the mean is 1
OWN_RELEVANCE = 0.5  # an entry's own correlation counts this much, and those of its slices the rest

# Log odds
SHRINKAGE = 0.1  # of the scores' covariance within classes, towards a multiple of the identity
DOUBT = 0.5  # the samples that are supposed to be wrong, which keeps the gain finite where classes separate
LUCK = 2.0  # the gain in log likelihood that tuning finds in noise

# Auto's blend
FAVOUR = 6.0  # the log prior odds of the ridge alone against none of it: a few samples mislead easily
# In standard errors: what the sparse model alone must lead the ridge by, and may trail the blend by.
SPARSE_LEAD, BLEND_LEAD = 1.0, 2.0
# A signal is diffuse if the ridge explains much of y, relevance adds little, and rank 3 misses much of it.
EXPLAINED, FOCUSED_LEAD, LOW_FIDELITY = 0.45, 0.5, 0.75

# The ensemble's blend
LINEAR_FAVOUR = 2.0  # the log prior odds of the linear model alone against none of it
VIEWS_LEAD = 0.5  # in standard errors: what the blend must lead the linear model by, or that stands alone
VIEWS_GAIN = 0.5  # and in log likelihood, as parts without evidence differ steadily but by next to nothing

# The ensemble's strongest entries
MOST_SCREENED = 512  # a quarter as many gain less, and the time grows with the cube
SCREENED_PENALTIES = (0.1, 1.0, 10.0, 100.0)  # on a standardised entry, times its rank

# Several outcomes
OUTCOME_SPREAD = 4.0  # the prior's standard deviation of a component's log penalty about the shared one
