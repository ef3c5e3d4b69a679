"""The z-domain convergence test.

`peak` finds the largest gain of M's frequency response, on a grid that is dense near the poles.
`poles` lists those poles for each kind of operator, and `spacing` lays out the grid. `hessenberg`
makes the response cheap to evaluate there.
"""
