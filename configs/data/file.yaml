# One array that holds all the samples.
defaults: [shared/subjects@_here_, _self_]

name: file
# The file, and the array's key in it.
x: null
x_key: null
# The axis of the samples, from 0; -1 is the last.
sample_axis: 0
# The shape of one sample, if the file holds them flattened.
shape: null
# For each axis, the key or file of its labels, or null: [ids,channels,null].
labels: null
# As for data=images: a mask, the size of the blocks to average, and whether to resample onto another grid.
mask: null
downsample: null
resample: null
# Names for the modes.
modes: []
# For EEG or MEG: the seconds around each event, such as [-0.2,0.8], and which events.
window: null
events: null
# The channels to keep, by name or type, such as [eeg,eog]. null keeps those that measure the brain.
channels: null
