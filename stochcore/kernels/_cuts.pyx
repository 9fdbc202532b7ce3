"""Probability-weighted sums of duals: the part of building cuts whose cost grows with the scenarios."""

from libc.stdint cimport int32_t


def add_duals(
    double[:, ::1] sums,
    const double[:, ::1] duals,
    scenarios,
    const int32_t[::1] rows,
    const int32_t[::1] components,
):
    """Call `sum_duals` on a `SolvedScenarios`."""
    cdef:
        const int32_t[::1] choice = scenarios.choice, groups = scenarios.groups
        const double[::1] probabilities = scenarios.probabilities, constants = scenarios.constants
        const double[:, ::1] outcomes = scenarios.outcomes
    with nogil:
        sum_duals(sums, duals, choice, groups, probabilities, constants, outcomes, rows, components)


# For each scenario s, with y = duals[choice[s]], this adds to the row sums[groups[s]]:
#     probabilities[s] * [constants[s] | y | y[rows[e]] * outcomes[s, components[e]] for each random term e]
cdef int sum_duals(
    double[:, ::1] sums,  # in and out: (groups, 1 + width + terms)
    const double[:, ::1] duals,  # in: (duals, width)
    const int32_t[::1] choice,  # in: (scenarios,)
    const int32_t[::1] groups,  # in: (scenarios,)
    const double[::1] probabilities,  # in: (scenarios,)
    const double[::1] constants,  # in: (scenarios,)
    const double[:, ::1] outcomes,  # in: (scenarios, components)
    const int32_t[::1] rows,  # in: (terms,)
    const int32_t[::1] components,  # in: (terms,)
) except -1 nogil:
    cdef:
        Py_ssize_t count = choice.shape[0], width = duals.shape[1], terms = rows.shape[0], s, i, e
        double probability, weight = 0, constant = 0
        double* total
        const double* dual
        bint valid = True
    if not (count == groups.shape[0] == probabilities.shape[0] == constants.shape[0] and terms == components.shape[0]
            and (terms == 0 or outcomes.shape[0] == count) and sums.shape[1] == 1 + width + terms):
        raise ValueError("the arrays' shapes do not agree")
    for e in range(terms):
        valid &= 0 <= rows[e] < width and 0 <= components[e] < outcomes.shape[1]
    for s in range(count):
        valid &= (0 <= groups[s]) & (groups[s] < sums.shape[0]) & (0 <= choice[s]) & (choice[s] < duals.shape[0])
    if not valid:
        raise ValueError("an index is out of range")
    for s in range(count):
        probability = probabilities[s]
        total = &sums[groups[s], 0]
        dual = &duals[choice[s], 0] if width else NULL
        if probability != 0:  # the numbers of a scenario of probability zero need not be finite
            weight += probability
            constant += probability * constants[s]
            for e in range(terms):
                total[1 + width + e] += probability * dual[rows[e]] * outcomes[s, components[e]]
        # Neighboring scenarios often share a dual, which is then added once.
        if weight != 0 and (s + 1 == count or choice[s + 1] != choice[s] or groups[s + 1] != groups[s]):
            total[0] += constant
            for i in range(width):
                total[1 + i] += weight * dual[i]
            weight = constant = 0
    return 0
