"""Reads files as series, divides the series into splits and cuts them into windows.

Reading does not start JAX, unless a ResNet must describe video.
"""
