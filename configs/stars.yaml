# The network of presets.stars, from simulated sky alone.
# For one instrument: --model.start shipped --model.learning_rate 0.0005 --data.fwhm "[1.8, 2.4]"
seed_everything: 0
trainer:
  max_epochs: 58
  default_root_dir: runs/stars
model:
  network: stars
data:
  class_path: SkyData
