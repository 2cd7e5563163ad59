"""Data and settings in, a comparison of methods out; its cache and its folder."""
