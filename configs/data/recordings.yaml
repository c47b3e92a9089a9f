# An EEG or MEG study, with a file for each subject or run. Each epoch is a sample, and its subject is its group.
# y may be a table with a row for each subject. That of a BIDS data set, participants.tsv, is read anyway.
defaults: [shared/subjects@_here_, _self_]

name: recordings
# A folder, a BIDS data set, or a pattern such as "study/**/*-epo.fif".
x: null
# A regular expression that finds the subject in a path, for files that are not named as in BIDS.
id_pattern: null
# The seconds around each event, such as [-0.2,0.8], and which events.
window: null
events: null
# The channels to keep, by name or type. null keeps those that measure the brain and that every file has.
channels: null
# Any column of the events or of the subjects.
target: event
