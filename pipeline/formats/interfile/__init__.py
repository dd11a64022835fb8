"""PET sinograms in Interfile, as STIR and Siemens write them.

The format knows one scanner: a cylinder of evenly spaced detectors, some of which may stand for
gaps between blocks. A *bin* is a (plane, view, tangential position). A plane belongs to a
*segment*, which is a range of ring differences, and holds its ring pairs of one sum.
"""
