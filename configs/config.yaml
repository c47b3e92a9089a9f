defaults:
  - _self_
  - task: fit
  - model: logistic
  - data: serology
  - study: null
  - optional cluster: null
  # Hydra would write its log into a folder before the run has made sure that the folder is its own.
  - override hydra/job_logging: none
  - override hydra/sweeper: composing

seed: 0
# cpu, cuda, cuda:1, or auto for a GPU where there is one.
device: cpu
# Steps of tensorreg.preprocessing before the model, in order: center, scale, log_ratio, mask_scatter and harmonize.
# With arguments: [log_ratio,center,{scale:{mode:taxon}}].
prepare: null
# The stored model that task=predict applies: a model.safetensors, or the run folder that holds it.
checkpoint: null
# How often a long fit saves its progress, for a restart in the same folder.
checkpoint_seconds: 60

hydra:
  output_subdir: null
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${run_id:}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}-${run_id:}
  job:
    name: tensorreg
    chdir: false
  help:
    app_name: tensorreg
    template: |
      Tune, fit and evaluate a sparse low-rank model of array-valued samples.

      usage: tensorreg [-m] [GROUP=CHOICE ...] [KEY=VALUE ...]

        tensorreg model=ensemble
        tensorreg model=auto data=file data.x=X.npy data.y=y.npy task.permutations=999
        tensorreg model=dwd data=file data.x=X.npy data.y=y.npy
        tensorreg model=glm data=file data.x=X.npy data.y=subjects.csv data.target=score 'model.ranks=[1,2]'
        tensorreg model=sparse_cp data=file data.x=Z.npy
        tensorreg task=predict checkpoint=out/model.safetensors data=file data.x=new.npy
        tensorreg study=dwd_rank1 study.replicates=20
        tensorreg -m cluster=slurm model=surf,glm seed=0,1,2
        tensorreg task=collect task.sweep=multirun/DATE/TIME

      Results go to a new folder under outputs/, or to hydra.run.dir=FOLDER.
      Add --help to a command for the keys of its choices, or --hydra-help for Hydra's own flags.

      == Groups ==
      $APP_CONFIG_GROUPS
      == Keys ==
      $CONFIG
