# Email among 167 people. Cite Michalski 2020, doi:10.7910/DVN/6Z3CGX, and
# Nurek and Michalski 2020, doi:10.3390/app10051699.
_target_: torchrem.datasets.manufacturing
time_unit: days
