"""The viewer shows images inside a page, with no server. BokehJS draws its pictures and plots.

Python chooses the voxels that fit the page (`pieces.py`) and packs them (`section.py`). In the
browser, `volumes.js` unpacks and cuts them, `measures.js` measures them, `panels.js` draws, and
`viewer.js` holds the state and answers the controls. Users' names never go to Bokeh, which would
read a formula into them. Axes are numbered 0, 1 and 2 for x, y and z.
"""
