# Email among 167 people. Nurek and Michalski 2020, doi:10.7910/DVN/6Z3CGX; cite them.
_target_: torchrem.datasets.manufacturing
time_unit: days
