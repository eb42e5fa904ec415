/* The running loop of a tube MPC, written by setreach $version.
 *
$description
 */
#ifndef NAME_H_INCLUDED
#define NAME_H_INCLUDED

$sizes

#ifdef __cplusplus
extern "C" {
#endif

typedef $real NAME_real;

/* The rows of a QP that are at a bound: row + 1 at its upper one, and -(row + 1) at its lower. */
typedef struct {
    int count;
    int rows[NAME_VARIABLES];
} NAME_active;

/* The solver's scratch space, which all QPs of a step share. */
typedef struct {
    double point[NAME_PARAMETERS + NAME_VARIABLES]; /* the parameter p, and then the answer y */
    double exact_q[NAME_PARAMETERS];
    NAME_real q[NAME_PARAMETERS];
    NAME_real y[NAME_VARIABLES];
    NAME_real shift[NAME_ROWS]; /* each row's value at y = 0 */
    NAME_real value[NAME_ROWS];
    /* The unit normal of active row j is the sum over i <= j of R[j][i] Q[i]. */
    NAME_real Q[NAME_VARIABLES + 1][NAME_VARIABLES];
    NAME_real R[NAME_VARIABLES + 1][NAME_VARIABLES];
    NAME_real multipliers[NAME_VARIABLES];
    NAME_real along[NAME_VARIABLES]; /* -y in terms of Q */
    NAME_real change[NAME_VARIABLES];
} NAME_work;

/* What the loop believes of a steady disturbance that W lacks. */
typedef struct {
    double estimate[NAME_OUTPUTS]; /* serves the cost and missing samples */
    double center[NAME_OUTPUTS];   /* of W; serves the constraints and the monitor */
    double highest[NAME_SIDES];    /* residual along each side of W, since the load changed */
    double rounding[NAME_OUTPUTS]; /* the most that float has added to those residuals */
    int has_changed;
    int is_new;                          /* whether the centre is too new to be trusted */
    int misses, since_miss, quiet_steps; /* in a row; quiet ones are explained by W alone */
} NAME_load;

/* All the memory of one loop. It holds no pointer, so it may be copied. You may read
 * load.estimate, and the first NAME_OUTPUTS entries of target; leave the rest alone. */
typedef struct {
    NAME_load load;
    double target[NAME_STATES + NAME_INPUTS]; /* the steady state and input that it steers to */
    double last[NAME_STATES + NAME_INPUTS + NAME_MEASURED + 1]; /* x, u, measured inputs, 1 */
    double expected[NAME_STATES];       /* the next state by the model, without the load */
    double wish[NAME_OUTPUTS];          /* the set point, scaled */
    double measured[NAME_MEASURED + 1]; /* the last values that were given */
    int is_measured[NAME_MEASURED + 1]; /* whether one has been */
    int pattern;                        /* which outputs the set point names */
    long mark;                          /* tells whether the loop has been started */
    int has_begun, has_previous, was_inside;
    int is_evidence;     /* whether the next sample tells something of the plant */
    int assumed_steps;   /* for so long the past holds the assumption that the rig was at rest */
    int predicted_steps; /* and for so long a guess for a missing value */
    NAME_active of_plan, of_recovery, of_others;
    NAME_work work;
} NAME_loop;

/* Starts a loop, or starts it anew. `previous` is the input in use, under which the rig is taken
 * to be at rest. If it is NULL or not finite, the first move is free. A step on a loop that was
 * never started starts it with NULL. */
void NAME_start(NAME_loop *loop, const NAME_real *previous);

/* Takes a sample y, and writes the input to hold until the next to u. Whatever it is given, u is
 * finite and lies in U, and within dU of the last input unless `previous` was too far outside U.
 * It returns 1 if the controller's guarantee covers this step, and else 0.
 *
 * y         NaN or an infinity marks a missing value, and NULL a missing sample.
 * setpoint  The set point from now on; NULL keeps the last. NaN leaves an output free. One that is
 *           all NaN, or holds an infinity, is passed over.
 * measured  The measured inputs from now on; NULL keeps the last. NaN marks a missing value.
 * u         It is written last, so it may be one of the other arrays. */
int NAME_step(NAME_loop *loop, const NAME_real *y, const NAME_real *setpoint,
    const NAME_real *measured, NAME_real *u);

#ifdef __cplusplus
}
#endif

#endif
