# @package _global_
# Every parameter of the default model: per stage, wavelet level and echo component.
