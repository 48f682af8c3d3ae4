"""Noise spectroscopy on lab instruments through QCoDeS, and programs for other control stacks."""

import lazy_loader

from ccqns_lab.io.system import give_qcodes_a_home

give_qcodes_a_home()

# The public names are in __init__.pyi. Each loads on first use, so that the command line starts quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
