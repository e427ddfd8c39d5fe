"""This folder holds the particle filters, which estimate the likelihood with z and y both summed
out.
"""
