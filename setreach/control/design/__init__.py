"""The offline steps that `TubeMPC` and `SetTheoreticMPC` share, in their order of use.

    scaled_problem   the plant about its set point, and the disturbance set D
    steady_state     the equilibrium nearest to a set point
    gains            the gain K, from LQR candidates and a score
    terminal_set     an invariant set of A_K = A - B K
    tightening       the constraints less R_k = D + A_K D + ... + A_K^(k-1) D
    prediction       those constraints as rows on the first state and the corrections to K

Three rare cases stand apart, and can be skipped on a first reading:

    redundant_inputs  opposed actuators
    input_limits      a steady input on or near a bound of U
    state_boxes       a design that only works in a part of X
"""
