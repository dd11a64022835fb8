"""PET in list mode, where each event is projected by itself, with or without its time of flight.

An event's mean is factor × (projection of the image + *background*). The factor cancels in the
likelihood but for the sensitivity, so the background is the randoms and scatter over that factor.
Both come from the sinograms' data models, whose crystals may be merged.

- An event's *centre* is the point of its line that its time of flight names, or else the middle.
- A *row* is an event as the kernel takes it: its centre, its direction, and its tube's widths.
- A *plane* is a sheet of voxels across x or across y, whichever the line crosses more of.
- A *footprint* is the few voxels of a plane that an event's tube of response covers.
- A *profile* is a footprint's weights along one axis, and a *tap* is one of them.
"""
