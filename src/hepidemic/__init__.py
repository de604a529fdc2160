"""Compartmental models of hepatitis B and C, from one model file and one data file to a report.

`__init__.pyi` lists the public names. Each is imported on first use, so that `import hepidemic` and
`hepidemic --help` stay quick.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
