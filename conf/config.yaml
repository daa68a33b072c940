defaults:
  - base_config
  - _self_
  - study: smoke
  - design: from_study
  - method: null # the study's methods
  - device: cpu
  - launcher: basic

replications: 100
seed: 2026 # replication r of a design is design.sample([seed, r])
batch_size: 25 # replications solved and stored together; it does not change the results
results: results

hydra:
  run:
    dir: ${results}/.logs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: ${hydra.run.dir}
  output_subdir: null # the rows hold their settings
  job:
    chdir: false
  help:
    app_name: risa sweep
    header: |
      Repeat a fit over seeds, samples or planned trials, and write results/summary.csv and summary.html.
      With -m, a list of values makes a job for each. --cfg job lists the keys; ??? stands for a default.

        risa sweep study=smoke method=risa
        risa sweep -m design=trial design.n=200,400 replications=20
        risa sweep -m design=table design.path=d.csv design.time=months design.event=died \
            design.varying=treated "design.common='age + log(size)'" method.errors=weibull,normal
