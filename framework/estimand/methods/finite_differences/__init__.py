"""Choosing the steps of a derivative's finite differences, around any method.

A difference errs by truncation, which falls with the step, and by sampling and rounding, which grow
as it shrinks. The same difference at twice the step measures the first.

If the method integrates every kink out exactly, the sampling error does not depend on the step. A
small one is then checked on a few points, and the method runs once, to the tolerance.

Otherwise the step starts wide, and shrinks only while its truncation error is seen to stand out
from the sampling error. So it never becomes so small that no path crosses a kink, which would give
a gamma of 0 with no error. The sample grows by the usual stopping rule.
"""
