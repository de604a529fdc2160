"""The whole job in a browser. It calculates nothing: each page edits a study folder, which `run_study` runs.

A request passes `guard` and reaches `routes`. There `actions` make the next revision of a study's `workspace`, which
writes it to the `study_folder`, and `pages` show it. `studies` has them all, by address.
"""

from hepidemic.workbench.server import Workbench

__all__ = ["Workbench"]
