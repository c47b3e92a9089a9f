# Tune and fit a model, score it on held-out data beside a baseline, and write a report.
name: fit
# Supervised models: the outer folds, each tuned on its own training part. 0 holds nothing out.
folds: 5
# With groups: new scores one model on groups that it has not seen. within gives each group, such as a subject, a model
# of its own, and tests across them.
design: new
# How many times the outer folds are drawn.
repeats: 1
# For model=auto, ridge and ensemble: classes, numbers or ordinal. auto looks at the target's values.
kind: auto
# Of two classes, the one that sensitivity, the ROC curve and positive weights are of. null is the later in sorted
# order, unless a bundled data set names one.
positive: null
# Permutations for a p-value, such as 999. Each repeats the whole cross-validation. 0 gives none.
permutations: 0
# Where the target varies within groups: permute it only within them, only whole groups, or both (auto).
exchange: auto
# To spread them over a sweep, each job computes one part, from 0, of this many.
parts: 1
part: null
# The folder of such a sweep. This run takes its permutations, computes any that are left, and reports.
merge: null
# Stability selection, for the sparse models. auto runs it for the report, up to ten million entries in X.
stability: auto
# The bound on the expected number of entries that it marks falsely.
max_false: 1
# Resamples for the intervals of the weights. auto is 200, or none if X has over ten million entries.
bootstrap: auto
# Decompositions: the share of observed entries to hide for scoring, 100,000 at most. 0 hides none.
holdout: 0.1
# Decompositions: the ranks whose checks the report compares. auto goes to two past the chosen one, up to
# ten million entries in X; [] gives none.
ranks: auto
# Also score a flat ridge model, or TensorLy's parafac, on the same held-out data.
baseline: true
# Write report.html and its figures.
report: true
# That of the files in figures/: svg or pdf.
figure_format: svg
# For scans: an anatomical NIfTI image to draw the maps on. null draws them on the mean of the scans.
underlay: null
# Permutations for a test of each entry's association with the target, such as 999. 0 gives none.
entry_test: 0
# An atlas shaped like a sample, or a file with a label for each index of a mode. The test is then of the regions'
# means too, or names the regions that its clusters lie in. A connectome is drawn in the order of these networks.
regions: null
# A table with the atlas's numbers and their names.
region_names: null
# true takes the groups as subjects from a population, and tests their own effects.
population: false
# max tests each entry alone. cluster and tfce use its neighbours; for a connectome, cluster is the network-based statistic.
statistic: max
# For cluster: the unadjusted p-value below which an entry joins a cluster.
threshold: 0.001
# By mode: ordered, nodes, null, a file with a matrix of neighbours, or GIFTI meshes. {vertex:[lh.surf.gii,rh.surf.gii]}
neighbours: null
# A mode, by name or counted from 1, along which to score a plain ridge in each window, such as time.
along: null
# The entries in a window, or bands by their labels: {alpha:[8,12],beta:[13,30]}. null steps by a whole window.
window: 1
step: null
# true also scores each window's model in every other window.
generalize: false
# For the windows' family-wise p-values. auto is 999 for unweighted numbers and classes, and otherwise 0.
along_permutations: auto
