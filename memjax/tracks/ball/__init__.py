"""Reading a ball's track before any fit: its axis, its floor, the stretch of free flight, and rough values.

All of it is NumPy, so that it compiles nothing. `_scale` proposes gravities, `_search` follows the ball with
each by means of the Kalman filter in `_kalman`, and `_arcs` keeps the best. `_marks` reads tracks of turning
points, `_ends` finds a second wall, an edge, a dead landing or soft contacts, and `_mend` makes the repairs. After a
fit, `_bounces` measures each bounce. `_impacts` fits a list of impact times.
"""
