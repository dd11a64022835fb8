"""Where a PET scanner's crystals are, and the lines of response (LORs) between them.

All PET code uses these terms, also for the axes of arrays:

- An *array* is one set of crystals, held by a `Detector`: the scanner's own (S), the insert's
  (I), or a further one (J, K, ...).
- A *type* of coincidence says which arrays detected the two photons: insert–insert (II),
  insert–scanner (IS) or scanner–scanner (SS), and likewise JS, JI, JJ. Variables call it `kind`.
- A *column* is the row of crystals along an array's axis that share one place around the array and
  one depth layer. A *ring* is one place along that axis. A column and a ring name a crystal.
- A *pair* is two columns that face each other, so it is an LOR as seen along z. Its two *ends* are
  called a and b. A *ring pair* is a ring at each end. A pair and a ring pair name an LOR.
- A *plane* is one ring pair or, with axial compression, the sum of several.
- A *line* is a pair in a plane, which is one bin of the data.
- A *view* holds the pairs of about one direction. A pair's *radial bin* is its place in its view.
  Views differ in length, so a (view, radial bin, plane) *sinogram* has some unused bins. The store
  calls the radial axis `slot`.
- The *field* is the transaxial field of view, a cylinder about the scanner's axis.
- A crystal's *fan sum* is the sum of the counts on all its lines.
"""
