"""The ops under `torch.ops.tracelogdet`: native libraries, torch rules, and the plain-torch fallback. Private."""

from . import rules  # noqa: F401  Registers the ops.
