# @package _global_
# Italy's 21 regions in one fit, which learn from each other; needs data.path of the regional file
defaults:
  - italy
data:
  region_column: denominazione_regione
  region: all
fit:
  also: [I_0, t1]
  pooled: [f, f2, beta, t1]
