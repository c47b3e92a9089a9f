# Merge a sweep's metrics into one table, and list the jobs that failed or are missing.
name: collect
# The sweep's folder, which holds multirun.yaml. The table goes there, as collected.csv.
# Jobs with the same samples and folds are compared in pairs, in compared.csv.
sweep: null
