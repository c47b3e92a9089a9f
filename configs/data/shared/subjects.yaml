# The keys that data=file, data=images and data=table share.

# The target as a vector, or a table with a row per sample; y_key is its key or sheet in that file.
y: null
y_key: null
# Columns of that table. Rows are matched to the samples by id, whose column null finds by its values.
# An id may span two columns: [participant_id,session_id].
id: null
# One column, or several numeric ones such as [a,b].
target: null
# For a time to an event: the column that is 1 where it happened, and 0 where the time is censored.
event: null
# For task.kind=ordinal: the target's grades from the lowest up, if they are text.
grades: []
covariates: []
# Columns whose cells are categories as they are written, even if they are numbers.
categorical: []
# Samples of one group stay within one fold.
groups: null
weights: null
offset: null
# true leaves out samples that have no row, lack one of these values or have gaps; variables keeps those with gaps.
drop_incomplete: false
# true keeps the samples that lack a covariate, and fills it within each training fold.
fill_covariates: null
# true takes the rows in the order of an array's samples, even where their ids disagree.
by_order: null

# Numbers that stand for a missing value, in the samples and in the table, such as [-9,-9999].
missing_values: null

# The order of the samples, if neighbours may be alike: a column of times or batch numbers, or rows.
# Or the order of a mode's labels, such as {visit:[screening,baseline,follow-up]}. Or a list of both.
order: null

# For text files; null detects. For example cp1250, semicolon and comma.
encoding: null
delimiter: null
decimal: null
# Whether the first row, and the first column, of a matrix hold labels.
header: null
row_labels: null
