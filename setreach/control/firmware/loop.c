/* The loop. It follows `Loop`, `Monitor`, `Load` and `Recovery` of the Python package, and reads
 * the tables above, which the package's tables.py explains.
 *
 * Only the QPs are in NAME_real. The little that is left is in double and in the user's units, so
 * the past, the monitor and the load gather no round-off of note.
 *
 * No name here may end as one of the header's does, such as in _load, or a user's name could clash.
 */
#define OUTPUTS NAME_OUTPUTS
#define INPUTS NAME_INPUTS
#define MEASURED NAME_MEASURED
#define STATES NAME_STATES
/* A step is the state, the input, the measured inputs and a 1, in one vector. */
#define STEP (STATES + INPUTS + MEASURED + 1)
/* The estimate of the load and the measured inputs; then the centre of W and the same again. */
#define LOADS (2 * (OUTPUTS + MEASURED))
/* Marks a loop that has been started. Fresh memory is unlikely to hold it. */
#define STARTED 0x5E7C4A1DL

static void copy(double *to, const double *from, int count)
{
    for (int i = 0; i < count; i++) to[i] = from[i];
}

/* NaN gives the lower end. */
static double clipped(double value, double lower, double upper)
{
    return value > upper ? upper : value > lower ? value : lower;
}

/* Whether an entry of a vector of this length is a number that a sensor could have read. */
static int is_usable(double value, int length)
{
    return fabs(value) < ABSURD / length;
}

static int is_given(const real *vector, int i, int length)
{
    return vector && is_usable((double)vector[i], length);
}

/* The inputs */

/* Moves u towards `from` until gauge (u - from) <= 1, whatever the round-off in double. */
static void draw_back(const double *gauge, int rows, double *u, const double *from)
{
    double share = 1;
    for (int row = 0; row < rows; row++) {
        double value = 0, room = 1;
        for (int i = 0; i < INPUTS; i++) {
            const double term = gauge[row * INPUTS + i] * (u[i] - from[i]);
            value += term + (INPUTS + 8) * DBL_EPSILON * fabs(term);
            room -= DBL_EPSILON * fabs(gauge[row * INPUTS + i] * from[i]);
        }
        if (share * value > room) share = room > 0 ? room / value : 0;
    }
    for (int i = 0; i < INPUTS && share < 1; i++) u[i] = from[i] + share * (u[i] - from[i]);
}

static void saturate(double *u)
{
    for (int i = 0; i < INPUTS; i++) u[i] = clipped(u[i], input_lower[i], input_upper[i]);
    draw_back(input_gauge, INPUT_FACETS, u, input_middle);
}

/* Brings u into U, and within dU of the last input in x unless the move is free. U comes first. */
static void limit(const double *x, double *u, int is_free)
{
    saturate(u);
    if (MOVE_FACETS && !is_free) {
        double last[INPUTS];
        for (int i = 0; i < INPUTS; i++) last[i] = x[last_input[i]];
        draw_back(move_gauge, MOVE_FACETS, u, last);
        saturate(u);
    }
}

/* Of the inputs in U with the same effect as u, takes the least. */
static void allocate(NAME_loop *loop, double *u)
{
    if (!ALLOCATES) return;
    for (int i = 0; i < INPUTS; i++) loop->work.point[i] = u[i] / input_radius[i];
    loop->of_others.count = 0;
    if (!solve(&allocation, &loop->work, &loop->of_others, 0)) return;
    multiply(allocation.answer, loop->work.point, u);
    /* An actuator that is off is so exactly. */
    for (int i = 0; i < INPUTS; i++) u[i] = fabs(u[i]) > OFF ? input_radius[i] * u[i] : 0;
}

/* The monitor */

/* What a sample tells of the step before it. */
typedef struct {
    double residual[OUTPUTS]; /* the sample less its prediction */
    double planned[OUTPUTS];  /* the same for the model that plans, which may neglect some of B */
    double above[OUTPUTS];    /* how far up and down the models and the rounding may take it */
    double below[OUTPUTS];
    double rounding[OUTPUTS]; /* the part of those that this step's own samples account for */
} evidence;

/* A bound on what the models add to output i after this step, times the sign. Wherever the step
 * was, it is no more than the design allows for. */
static double model_error(const double *step, int i, double sign)
{
    double error = 0;
    for (long k = error_growth.starts[i]; k < error_growth.starts[i + 1]; k++) {
        const int j = error_growth.columns[k];
        error += error_growth.values[k] * fabs(step[j] - usual[j]);
    }
    /* If the vertex models are few, they stand in for that bound, and give the exact error. */
    for (long row = first_vertex[i]; row < first_vertex[i + 1]; row++) {
        const double of_vertex = sign * row_times(&vertices, (int)row, step);
        if (of_vertex > error) error = of_vertex;
    }
    return clipped(error, 0, largest_error[i]);
}

/* A bound on what the rounding of the samples to float adds to it. */
static double rounding_error(const double *step, const double *x, int i)
{
    double size = fabs(x[i]);
    for (long k = model.starts[i]; k < model.starts[i + 1]; k++) {
        size += fabs(model.values[k] * step[model.columns[k]]);
    }
    return EPSILON / 2 * size;
}

static void gather(evidence *seen, const NAME_loop *loop, const double *x, const double *expected)
{
    const double *step = loop->last;
    for (int i = 0; i < OUTPUTS; i++) {
        /* A load was learnt from rounded samples too, which matters where W is flat. */
        double rounding = loop->load.has_changed ? loop->load.rounding[i] : 0;
        seen->rounding[i] = IS_FLOAT ? rounding_error(step, x, i) : 0;
        rounding = clipped(rounding + seen->rounding[i], 0, largest_rounding[i]);
        seen->residual[i] = x[i] - expected[i];
        seen->planned[i] = seen->residual[i] + row_times(&neglected, i, step);
        seen->above[i] = rounding + model_error(step, i, 1);
        seen->below[i] = rounding + model_error(step, i, -1);
    }
}

/* Whether the residual lies in W about this load, plus the box of those errors. */
static int explains(const evidence *seen, const double *load)
{
    for (int row = 0; row < monitor.rows; row++) {
        double value = 0;
        for (long k = monitor.starts[row]; k < monitor.starts[row + 1]; k++) {
            const int i = monitor.columns[k];
            const double excused = monitor.values[k] > 0 ? seen->above[i] : -seen->below[i];
            value += monitor.values[k] * (seen->residual[i] - load[i] - excused);
        }
        if (!(value <= monitor_limits[row])) return 0;
    }
    return 1;
}

/* The load */

static const double zeros[OUTPUTS] = {0};

/* A count stops where more makes no difference, so that it cannot overflow in a long run. */
static int counted(int count, int most)
{
    return count < most ? count + 1 : most;
}

/* A larger residual comes from a faulty sample, and not from a load. */
static int is_plausible(const evidence *seen)
{
    for (int i = 0; i < OUTPUTS; i++) {
        if (!(fabs(seen->planned[i]) <= largest_residual[i])) return 0;
    }
    return TRACKING;
}

/* Counts a residual among those since the load changed, or starts them anew with it. */
static void remember(NAME_load *load, const evidence *seen, int is_first)
{
    for (int row = 0; row < NAME_SIDES; row++) {
        const double height = row_times(&load_rows, row, seen->planned);
        if (is_first || height > load->highest[row]) load->highest[row] = height;
    }
    for (int i = 0; i < OUTPUTS; i++) {
        const double rounding = seen->rounding[i];
        if (is_first || rounding > load->rounding[i]) load->rounding[i] = rounding;
    }
    load->has_changed = 1;
}

static double near_center(const NAME_load *load, int i, double value)
{
    return clipped(value, load->center[i] - spread[i], load->center[i] + spread[i]);
}

/* The residual of a plant at rest is its load. */
static void learn_from_rest(NAME_load *load, const evidence *seen)
{
    if (!is_plausible(seen)) return;
    copy(load->estimate, seen->planned, OUTPUTS);
    if (!explains(seen, zeros)) {
        copy(load->center, seen->planned, OUTPUTS);
        remember(load, seen, 1);
        load->since_miss = 0;
        load->is_new = 1;
    }
}

/* Writes the middle of the loads that explain all the remembered residuals, which has the least
 * worst error. It returns whether each axis has any such load. The first rows are the axes, and
 * then the negative axes. */
static int find_middle(const NAME_load *load, double *middle)
{
    for (int i = 0; i < OUTPUTS; i++) {
        middle[i] = row_times(&load_fit, i, load->highest) - row_times(&load_fit, i, load_reach);
    }
    for (int i = 0; i < OUTPUTS; i++) {
        const double at_least = load->highest[i] - load_reach[i];
        if (at_least > load_reach[OUTPUTS + i] - load->highest[OUTPUTS + i]) return 0;
    }
    return 1;
}

/* Moves the centre if need be, and returns whether the step counts as explained after all. */
static int follow(NAME_load *load, const evidence *seen, int is_explained)
{
    const int is_quiet = explains(seen, zeros);
    const int is_settling = load->since_miss < SETTLING_STEPS;
    int is_zero = 1;

    if (is_settling && !is_explained) load->is_new = 1;
    if (!is_explained || load->is_new) {
        double middle[OUTPUTS];
        if ((find_middle(load, middle) && load->misses < MOST_MISSES) || explains(seen, middle)) {
            copy(load->center, middle, OUTPUTS);
        } else { /* the load has changed again, so the evidence starts anew */
            remember(load, seen, 1);
            if (is_quiet) {
                copy(load->center, zeros, OUTPUTS);
                load->misses = 0;
                is_explained = 1;
            } else if (load->misses > 1) {
                copy(load->center, load->estimate, OUTPUTS);
            }
        }
    }
    load->since_miss = is_explained ? counted(load->since_miss, SETTLING_STEPS) : 0;
    load->quiet_steps = is_quiet ? load->quiet_steps + 1 : 0;

    if (load->quiet_steps >= (is_settling ? SETTLING_STEPS : QUIET_STEPS)) {
        copy(load->center, zeros, OUTPUTS);
        load->has_changed = load->quiet_steps = 0;
        load->since_miss = SETTLING_STEPS;
    }
    for (int i = 0; i < OUTPUTS; i++) is_zero = is_zero && !(fabs(load->center[i]) > 0);
    if (is_zero || load->since_miss >= SETTLING_STEPS) load->is_new = 0;
    /* Once the miss is over, the estimate need not take its time any more. */
    for (int i = 0; i < OUTPUTS && load->since_miss >= SETTLING_STEPS; i++) {
        load->estimate[i] = near_center(load, i, load->estimate[i]);
    }
    return is_explained;
}

/* Learns from a step, and returns whether the centre explains it. */
static int notice(NAME_load *load, const evidence *seen)
{
    const int is_explained = explains(seen, load->center);

    if (!is_plausible(seen)) return is_explained;
    load->misses = is_explained ? 0 : counted(load->misses, MOST_MISSES);
    for (int i = 0; i < OUTPUTS; i++) {
        /* One miss alone is a kick, and counts no more than a disturbance does. */
        const double residual = seen->planned[i];
        const double believed = load->misses == 1 ? near_center(load, i, residual) : residual;
        load->estimate[i] += LOAD_RATE * (believed - load->estimate[i]);
    }
    if (load->has_changed) {
        remember(load, seen, 0);
        return follow(load, seen, is_explained);
    }
    if (!is_explained) { /* the first miss of W alone */
        remember(load, seen, 1);
        load->since_miss = 0;
    }
    return is_explained;
}

/* What the caller gives */

/* Returns 0 for a set point that this controller cannot follow. The last one then stays. */
static int take_setpoint(NAME_loop *loop, const real *setpoint)
{
    double wish[OUTPUTS], square = 0;
    int named[OUTPUTS], is_any_named = 0, is_own = 1;

    if (!setpoint) return 1;
    for (int i = 0; i < OUTPUTS; i++) {
        const double wanted = (double)setpoint[i];
        named[i] = !isnan(wanted);
        if (named[i] && !is_usable(wanted, 1)) return 1;
        is_any_named = is_any_named || named[i];
        is_own = is_own && !(fabs(wanted - own_setpoint[i]) > EPSILON * fabs(wanted));
        wish[i] = named[i] ? (wanted - usual[i]) / units[i] : 0;
        square += wish[i] * wish[i];
    }
    if (!TRACKING || !is_any_named) return is_own;
    for (int pattern = 0; pattern < PATTERNS; pattern++) {
        int i = 0;
        while (i < OUTPUTS && patterns[pattern * OUTPUTS + i] == named[i]) i++;
        if (i == OUTPUTS) {
            /* A set point that is very far off only tells a direction. */
            const double factor = clipped(sqrt(square) / FARTHEST_WISH, 1, DBL_MAX);
            for (i = 0; i < OUTPUTS; i++) loop->wish[i] = wish[i] / factor;
            loop->pattern = pattern;
            return 1;
        }
    }
    return 0;
}

/* Writes the values to plan with, and returns whether the guarantee covers them. */
static int take_measured(NAME_loop *loop, const real *measured, double *known)
{
    int is_complete = 1, is_covered = 1;
    for (int i = 0; i < MEASURED; i++) {
        if (is_given(measured, i, MEASURED)) {
            loop->measured[i] = (double)measured[i];
            loop->is_measured[i] = 1;
        } else if (measured || !loop->is_measured[i]) {
            is_complete = 0;
        }
        known[i] = loop->measured[i];
        if (fabs(known[i] - usual[STATES + INPUTS + i]) > covered_radius[i]) is_covered = 0;
    }
    if (!is_complete && loop->predicted_steps <= MEMORY) loop->predicted_steps = MEMORY + 1;
    return is_complete && is_covered;
}

/* Takes the rig to have been at rest at its first sample. */
static void begin_at_rest(NAME_loop *loop, const real *y, const double *known)
{
    double *step = loop->last, following[STATES], u[INPUTS];
    int is_complete = 1;

    for (int i = 0; i < OUTPUTS; i++) {
        is_complete = is_complete && is_given(y, i, STATES);
        step[i] = is_given(y, i, STATES) ? (double)y[i] : usual[i];
    }
    copy(step + STATES + INPUTS, known, MEASURED);
    if (!loop->has_previous) {
        multiply(&holding, step, u);
        saturate(u);
        copy(step + STATES, u, INPUTS);
    }
    multiply(&resting, step, loop->expected);
    if (loop->has_previous && is_complete) {
        evidence seen;
        copy(step, loop->expected, STATES);
        multiply(&model, step, following);
        gather(&seen, loop, step, following);
        learn_from_rest(&loop->load, &seen);
    }
}

/* Writes the state, with a prediction for what is missing, and returns whether nothing is. */
static int take_sample(const NAME_loop *loop, const real *y, double *x)
{
    double guess[STATES];
    int is_known = 1, can_guess = 1;

    for (int i = 0; i < STATES; i++) {
        guess[i] = loop->expected[i] + (i < OUTPUTS ? loop->load.estimate[i] : 0);
        can_guess = can_guess && is_usable(guess[i], STATES);
    }
    for (int i = 0; i < STATES; i++) {
        if (i < OUTPUTS ? is_given(y, i, STATES) : is_usable(guess[i], STATES)) {
            x[i] = i < OUTPUTS ? (double)y[i] : guess[i];
        } else {
            x[i] = can_guess ? guess[i] : loop->target[i];
            is_known = 0;
        }
    }
    return is_known;
}

/* The QPs */

/* Writes the aim of a tracking plan: the steady state that is nearest to the set point, among those
 * that can be held, and then the loads. */
static void find_aim(NAME_loop *loop, const double *known, double *aim)
{
    const problem *qp = targets[loop->pattern];
    double *p = loop->work.point, *loads = aim + INPUTS;

    for (int i = 0; i < OUTPUTS; i++) {
        loads[i] = loop->load.estimate[i] / load_units[i];
        loads[LOADS / 2 + i] = loop->load.center[i] / load_units[i];
    }
    for (int i = OUTPUTS; i < LOADS / 2; i++) {
        const double unusual = known[i - OUTPUTS] - usual[STATES + INPUTS + i - OUTPUTS];
        loads[i] = loads[LOADS / 2 + i] = unusual / load_units[i];
    }
    copy(p, loop->wish, OUTPUTS);
    copy(p + OUTPUTS, loads, LOADS);
    p[OUTPUTS + LOADS] = 1;
    loop->of_others.count = 0;
    if (!solve(qp, &loop->work, &loop->of_others, 0)) {
        /* There is no plan either, and this is where to steer back to. */
        for (int i = 0; i < OUTPUTS; i++) p[i] = clipped(p[i], wish_lower[i], wish_upper[i]);
        for (int i = 0; i < qp->variables; i++) p[qp->parameters + i] = 0;
    }
    multiply(qp->answer, p, aim);
    multiply(&steady_pair, aim, loop->target);
    for (int i = 0; i < STATES + INPUTS; i++) loop->target[i] += usual[i];
}

/* Writes the first input of the best plan to u, and returns whether there is one. */
static int find_plan(NAME_loop *loop, const double *x, const double *aim, int is_free, double *u)
{
    double *p = loop->work.point;
    int is_solved;

    for (int i = 0; i < STATES; i++) p[i] = (x[i] - usual[i]) / units[i];
    if (TRACKING) copy(p + STATES, aim, INPUTS + LOADS);
    if (MOVE_FACETS) p[plan.parameters - 1] = is_free;
    is_solved = solve(&plan, &loop->work, &loop->of_plan, (real)ROOM);
    if (!is_solved && loop->was_inside) {
        /* On the very edge of the domain, round-off may have used up some of the room. */
        is_solved = solve(&plan, &loop->work, &loop->of_plan, (real)LEAST_ROOM);
    }
    loop->was_inside = is_solved;
    multiply(plan.answer, p, u);
    for (int i = 0; i < INPUTS; i++) u[i] += usual[STATES + i];
    return is_solved;
}

/* Outside the domain: an MPC in which X is soft. If the solver fails, its gain is left. */
static void steer_back(NAME_loop *loop, const double *x, double *u)
{
    double *p = loop->work.point, factor = 1;
    const double *target = loop->target;

    for (int i = 0; i < STATES; i++) {
        p[i] = (x[i] - target[i]) / recovery_units[i];
        factor = clipped(fabs(p[i]) / FARTHEST_STATE, factor, DBL_MAX);
    }
    for (int i = 0; i < STATES; i++) p[i] /= factor;
    for (int i = 0; i < OUTPUTS; i++) {
        p[STATES + i] = (target[i] - recovery_origin[i]) / recovery_units[i];
    }
    for (int i = 0; i < INPUTS; i++) {
        p[STATES + OUTPUTS + i] = (target[STATES + i] - input_middle[i]) / input_sizes[i];
    }
    if (!solve(&recovery, &loop->work, &loop->of_recovery, 0)) {
        for (int i = 0; i < recovery.variables; i++) p[recovery.parameters + i] = 0;
    }
    multiply(recovery.answer, p, u);
    for (int i = 0; i < INPUTS; i++) u[i] += target[STATES + i];
}

/* Fills in the input of a step, and returns whether it starts a plan that has been verified. */
static int decide(NAME_loop *loop, double *step, int is_free)
{
    double aim[INPUTS + LOADS] = {0}, planned[INPUTS], *u = step + STATES;
    int is_sure;

    if (TRACKING) find_aim(loop, u + INPUTS, aim);
    if (!find_plan(loop, step, aim, is_free, planned)) {
        steer_back(loop, step, u);
        limit(step, u, 0);
        allocate(loop, u);
        limit(step, u, 0);
        return 0;
    }
    is_sure = is_verified(&plan, &loop->work, ALLOWED);
    allocate(loop, planned);
    copy(u, planned, INPUTS);
    limit(step, u, is_free);
    /* Only round-off can have put the plan outside U or dU, and the design allows for this much. */
    for (int i = 0; i < INPUTS; i++) is_sure = is_sure && fabs(u[i] - planned[i]) <= input_error[i];
    return is_sure;
}

/* Whether the state of this step holds no guess. It also counts the step. */
static int count_past(NAME_loop *loop, int is_known)
{
    const int has_no_guess = !loop->assumed_steps && !loop->predicted_steps;
    if (loop->assumed_steps) loop->assumed_steps--;
    if (loop->predicted_steps) loop->predicted_steps--;
    if (!is_known && loop->predicted_steps < SAMPLE_MEMORY) loop->predicted_steps = SAMPLE_MEMORY;
    return has_no_guess;
}

void NAME_start(NAME_loop *loop, const NAME_real *previous)
{
    NAME_load *load = &loop->load;

    copy(load->estimate, zeros, OUTPUTS);
    copy(load->center, zeros, OUTPUTS);
    load->has_changed = load->is_new = load->misses = load->quiet_steps = 0;
    load->since_miss = SETTLING_STEPS;
    copy(loop->target, usual, STATES + INPUTS);
    copy(loop->last, usual, STEP);
    loop->last[STEP - 1] = 1;
    copy(loop->wish, own_wish, OUTPUTS);
    copy(loop->measured, usual + STATES + INPUTS, MEASURED);
    for (int i = 0; i < MEASURED; i++) loop->is_measured[i] = 0;
    loop->has_previous = 1;
    for (int i = 0; i < INPUTS; i++) {
        if (is_given(previous, i, INPUTS)) loop->last[STATES + i] = (double)previous[i];
        else loop->has_previous = 0;
    }
    loop->pattern = loop->has_begun = loop->is_evidence = loop->predicted_steps = 0;
    loop->was_inside = 0;
    loop->assumed_steps = MEMORY;
    loop->of_plan.count = loop->of_recovery.count = 0;
    loop->mark = STARTED;
}

int NAME_step(NAME_loop *loop, const NAME_real *y, const NAME_real *setpoint,
    const NAME_real *measured, NAME_real *u)
{
    if (loop->mark != STARTED) NAME_start(loop, 0);

    double step[STEP] = {0};
    const int is_free = !loop->has_begun && !loop->has_previous;
    const int is_followed = take_setpoint(loop, setpoint);
    const int is_covered = take_measured(loop, measured, step + STATES + INPUTS);
    int is_known, is_explained = 1, is_planned, has_past;

    /* What happened since the last step? */
    if (!loop->has_begun) begin_at_rest(loop, y, step + STATES + INPUTS);
    is_known = take_sample(loop, y, step);
    if (is_known && loop->is_evidence) {
        evidence seen;
        gather(&seen, loop, step, loop->expected);
        is_explained = notice(&loop->load, &seen);
    }

    /* What to do now? The prediction is for the input as the caller gets it. */
    is_planned = decide(loop, step, is_free);
    for (int i = 0; i < INPUTS; i++) {
        u[i] = (real)step[STATES + i];
        step[STATES + i] = (double)u[i];
    }
    step[STEP - 1] = 1;
    copy(loop->last, step, STEP);
    multiply(&model, step, loop->expected);
    loop->has_begun = 1;

    /* A prediction from an assumed past says nothing of the plant. */
    loop->is_evidence = is_known && !loop->assumed_steps;
    has_past = count_past(loop, is_known);
    return IS_INVARIANT && is_followed && is_covered && is_known && is_explained && is_planned
        && has_past && !loop->load.is_new;
}
