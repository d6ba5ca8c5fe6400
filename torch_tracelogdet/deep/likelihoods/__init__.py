"""What the targets are: numbers, or labels. Each likelihood owns its checks, its loss, its calibration and its result.

Both have the same methods. A likelihood has *columns* of encoded targets, which its *processes* share out: a regression
has a process for each column, and classes have one for all of them.
"""

from typing import TypeAlias

from .classes import Classes
from .regression import Regression

Likelihood: TypeAlias = Classes | Regression
