"""The time in which a scan really counted, found from its events' stamps as they stream past.

`unwrapping` makes one file's clock run on where it wraps or restarts. `histogram` sums up the
stamps in bounded memory, and `intervals` finds the pauses and the stray stamps in that summary.
`rates` finds in it where the clock stood still, or the counting nearly stopped.
`timeline` joins the files, and says what it found.
"""
