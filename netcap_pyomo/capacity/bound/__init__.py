"""Proves upper bounds on the capacity, by spatial branch and bound over linear relaxations.

adapter.py reads the two levels into an `Instance` (instance.py). A `Box` (box.py) gives an interval
to each of its quantities. From a box, region.py and routes.py derive intervals for costs, shortest
paths and logit shares, and models/relaxation.py builds an LP of McCormick envelopes over them.
tightening.py shrinks the box with that LP, by optimisation-based bound tightening, or splits it.
proof.py keeps the open boxes. certificate.py alternates it with local searches, for `certify`, and
first.py gives the bound of the root alone.
"""
