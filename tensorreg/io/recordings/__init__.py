"""EEG and MEG, by MNE: one file, or a study of many. These modules are imported when such data are met."""
