# Several arrays of the same subjects, for model=ensemble or model=coupled. A subject may lack some of them.
defaults: [shared/subjects@_here_, _self_]

name: several
# Each array's name, and the keys of its source: {genes:{x:genes.npy},scans:{name:images,x:scans}}.
# A source's name is file unless it says images or table.
arrays: null
