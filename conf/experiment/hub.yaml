# @package _global_
# Forecasts 28 days on for all regions; needs data.path of a hub's target data, and forecast.origins to backtest
defaults:
  - override /data: file
  - override /estimator: ensemble
data:
  time: date
  version: as_of
  region_column: location
  region: all
  observe: {new_I: value}
forecast:
  ahead: 28
metrics: [summary, forecast_score]
options:
  renewal: {generation_interval: {mean: 5, sd: 3}}  # a forecast hardly depends on it
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: ensemble,trend
