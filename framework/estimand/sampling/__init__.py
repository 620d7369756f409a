"""The block loop, running moments and the stopping rule."""
