"""The tuned constants of the ridge, auto, the ensemble and the imputer.

`scripts/benchmark ablation` measures what each rule earns on real data.
"""

# Priors
# The families that the search tries, in its order, each with the shortest mode that it suits.
SHORTEST_MODES = {"smooth": 2, "whitening": 2, "smooth whitening": 9}
# Smooth priors: the length in steps, whether it is rough, and the span that a mode must exceed.
LENGTHS = ((2.5, True, 0), (5, False, 7.5), (10, True, 8), (50, True, 42))
SHARES_OF_SPAN = ((1 / 50, 4000), (1 / 8, 120))  # longer ones, with the span that each needs
WHITENED_LENGTHS = (1.5, 5)
FLOOR = 0.03  # of the mean variance, added before whitening so that noise directions do not explode
OWN_SHARE = 0.3  # the variance of an entry about the value that a mode shares, which has variance 1
MOST_CELLS = 150  # combinations of the modes' bands; each costs an n × n matrix
RARE = 0.1  # an entry that is not zero in fewer of the samples is never enlarged by standardising
EVEN = 1.5  # standardising is not tried where the entries' spreads differ by less than this times chance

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
FOCUSED_PENALTIES = (0.1, 10**-0.5, 1.0, 10**0.5, 10.0)  # times the one that was best without relevance

# Log odds
SHRINKAGE = 0.1  # of the scores' covariance within classes, towards the identity, which keeps it invertible
DOUBT = 0.5  # the samples that are supposed to be wrong, which keeps the gain finite where classes separate
LUCK = 2.0  # the gain in log likelihood that tuning finds in noise

# Auto's blend
# In standard errors: what the sparse model alone must lead the ridge by, and may trail the blend by.
SPARSE_LEAD, BLEND_LEAD = 1.0, 2.0
# A signal is diffuse if the ridge explains much of y, relevance adds little, and rank 3 misses much of it.
EXPLAINED, FOCUSED_LEAD, LOW_FIDELITY = 0.45, 0.5, 0.75

# The ensemble's blend
LINEAR_FAVOUR = 2.0  # the log prior odds of the linear model alone against none of it
VIEWS_LEAD = 0.5  # in standard errors: what the blend must lead the linear model by, or that stands alone
VIEWS_GAIN = 0.5  # and in log likelihood, as parts without evidence differ steadily but by next to nothing
ARRAYS_LUCK = 4.0  # what that gain grows by, times the logarithm of the number of arrays

# The ensemble's strongest entries
MOST_SCREENED = 512  # a quarter as many gain less, and the time grows with the cube
SCREENED_PENALTIES = (0.1, 1.0, 10.0, 100.0)  # on a standardised entry, times its rank

# Several outcomes
OUTCOME_SPREAD = 4.0  # the prior's standard deviation of a component's log penalty about the shared one

# Filling gaps
FILL_NOISE = 0.3  # the variance of an entry's own noise, where the shared variance is 1
FILL_LEAN = 0.25  # the pairs, for each entry of a mode, that the mean covariance at a distance counts as
# How many patterns each round learns. Spare ones would learn an early fill's errors, and keep them.
FILL_PATTERNS = (3, 3, 5, 5, 7, 10)
FILL_LEAD = 0.02  # the share by which one fill's error must be lower to count as better
