"""Running a sweep: from a function of parameters to columns of results.

`parameters` and `space` number the rows. `template` finds which rows can share code, and `kernel`
holds that code, with `sizing` to choose its batch. A `job` runs the batches on threads. `reuse`,
`fingerprints` and `code_cache` keep the code for later. `one_sample` serves one problem.
`lines` fills in verdicts along an axis in which `affinity` has proved M affine.
"""
