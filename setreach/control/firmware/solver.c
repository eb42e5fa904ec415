/* The solver: the shortest y with lower <= S q + N y <= upper, for q = mix p and a parameter p.
 *
 * Each QP of the loop has this form once its Hessian has been factored. The method is a dual
 * active-set one, after Goldfarb and Idnani (1983). It keeps the shortest y that has some rows at
 * their bounds, takes in the row that y breaks most, and lets go of rows whose multipliers would
 * turn negative. The active normals are kept as a QR factorisation, which unlike their Gram matrix
 * does not square the condition number.
 *
 * Nothing rests on the solver being right: `is_verified` checks its answer against every row.
 */
#include <float.h>
#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "This code must see NaN to handle it: compile it without -ffast-math or -ffinite-math-only."
#endif
#if DBL_MANT_DIG < 53
#error "The checks of this loop need a double of 64 bits: on this processor, use the explicit law."
#endif

typedef NAME_real real;

#define IS_FLOAT (sizeof(real) < sizeof(double))
#define EPSILON (IS_FLOAT ? (double)FLT_EPSILON : DBL_EPSILON)
/* The square of a larger number could overflow. */
#define LARGEST (IS_FLOAT ? 1e15 : 1e130)
/* A unit normal that is this close to the span of others counts as lying in it. */
#define DEPENDENT ((real)(IS_FLOAT ? 2e-6 : 1e-11))

/* Row i has the entries from starts[i] up to starts[i + 1]. */
typedef struct {
    int rows;
    const long *starts;
    const short *columns;
    const double *values;
} sparse;

typedef struct {
    int parameters, mixes, variables, rows;
    int most_iterations;
    const long *starts;
    const real *entries; /* of each row: those of S, then those of N up to the last that is not 0 */
    const real *lower, *upper;
    const real *scales;   /* one over the length of each row of N */
    real tolerance;       /* a row that is broken by less is left alone */
    double largest_sum;   /* of the sizes of one row's entries */
    const sparse *mix;    /* the rows see fewer mixes of a stacked past than it has entries */
    const sparse *fixed;  /* rows on p alone, with their own bounds */
    const double *fixed_lower, *fixed_upper;
    const sparse *answer; /* the map from (p, y) to what the loop wants to know */
} problem;

static double row_times(const sparse *matrix, int row, const double *vector)
{
    double sum = 0;
    for (long k = matrix->starts[row]; k < matrix->starts[row + 1]; k++) {
        sum += matrix->values[k] * vector[matrix->columns[k]];
    }
    return sum;
}

static void multiply(const sparse *matrix, const double *vector, double *product)
{
    for (int row = 0; row < matrix->rows; row++) product[row] = row_times(matrix, row, vector);
}

/* Most of a step is spent here. Separate sums need not wait for each other. */
static inline real dot(const real *a, const real *b, int count)
{
    real sums[4] = {0, 0, 0, 0};
    real rest = 0;
    for (; count >= 4; count -= 4, a += 4, b += 4) {
        for (int i = 0; i < 4; i++) sums[i] += a[i] * b[i];
    }
    for (int i = 0; i < count; i++) rest += a[i] * b[i];
    return (sums[0] + sums[2]) + (sums[1] + sums[3]) + rest;
}

/* sum += factor * term */
static inline void add(real *sum, real factor, const real *term, int count)
{
    for (; count >= 4; count -= 4, sum += 4, term += 4) {
        real block[4];
        for (int i = 0; i < 4; i++) block[i] = sum[i] + factor * term[i];
        for (int i = 0; i < 4; i++) sum[i] = block[i];
    }
    for (int i = 0; i < count; i++) sum[i] += factor * term[i];
}

/* Takes from a vector the mix of the first rows of Q with these weights. */
static void subtract_mix(real *vector, const NAME_work *w, const real *weights, int rows, int count)
{
    int i = 0;
    /* Eight entries at a time stay in registers while the rows go by. */
    for (; i + 8 <= count; i += 8) {
        real low[4] = {0, 0, 0, 0}, high[4] = {0, 0, 0, 0};
        for (int j = 0; j < rows; j++) {
            for (int k = 0; k < 4; k++) low[k] += weights[j] * w->Q[j][i + k];
            for (int k = 0; k < 4; k++) high[k] += weights[j] * w->Q[j][i + 4 + k];
        }
        for (int k = 0; k < 4; k++) vector[i + k] -= low[k];
        for (int k = 0; k < 4; k++) vector[i + 4 + k] -= high[k];
    }
    for (; i < count; i++) {
        for (int j = 0; j < rows; j++) vector[i] -= weights[j] * w->Q[j][i];
    }
}

static real root(real square)
{
    return IS_FLOAT ? (real)sqrtf((float)square) : (real)sqrt((double)square);
}

static int row_of(int side)
{
    return (side > 0 ? side : -side) - 1;
}

static const real *normal_of(const problem *qp, int row)
{
    return qp->entries + qp->starts[row] + qp->mixes;
}

static int length_of(const problem *qp, int row)
{
    return (int)(qp->starts[row + 1] - qp->starts[row]) - qp->mixes;
}

static inline real value_of(const problem *qp, const NAME_work *w, int row)
{
    return w->shift[row] + dot(normal_of(qp, row), w->y, length_of(qp, row));
}

/* Makes one side of a row active, by Gram and Schmidt. If its normal lies in the span of the active
 * ones, it returns 0 and leaves the coordinates of that normal in R[set->count]. */
static int take_in(const problem *qp, NAME_work *w, NAME_active *set, int side)
{
    const int row = row_of(side), n = qp->variables, k = set->count;
    const int length = length_of(qp, row);
    const real scale = side > 0 ? qp->scales[row] : -qp->scales[row];
    real *rest = w->Q[k];
    real size = 1;

    for (int i = 0; i < n; i++) rest[i] = i < length ? scale * normal_of(qp, row)[i] : 0;
    for (int i = 0; i < k; i++) w->R[k][i] = 0;
    /* If much cancels, what is left is not yet orthogonal, and a second pass makes it so. */
    for (int pass = 0; pass < 2 && (pass == 0 || 2 * size < 1); pass++) {
        for (int i = 0; i < k; i++) w->change[i] = dot(w->Q[i], rest, pass ? n : length);
        subtract_mix(rest, w, w->change, k, n);
        add(w->R[k], 1, w->change, k);
        size = root(dot(rest, rest, n));
    }
    if (k == n || !(size > DEPENDENT)) return 0;
    w->R[k][k] = size;
    size = 1 / size;
    for (int i = 0; i < n; i++) rest[i] *= size;
    set->rows[set->count++] = side;
    return 1;
}

static void rotate(real *a, real *b, real cosine, real sine)
{
    const real first = cosine * *a + sine * *b;
    *b = cosine * *b - sine * *a;
    *a = first;
}

/* Takes out active row j. Givens rotations make R triangular again. */
static void let_go(const problem *qp, NAME_work *w, NAME_active *set, int j)
{
    for (set->count--; j < set->count; j++) {
        const real a = w->R[j + 1][j], b = w->R[j + 1][j + 1];
        const real size = root(a * a + b * b);
        const real cosine = a / size, sine = b / size;
        for (int k = j + 1; k <= set->count; k++) {
            rotate(&w->R[k][j], &w->R[k][j + 1], cosine, sine);
        }
        for (int i = 0; i < qp->variables; i++) rotate(&w->Q[j][i], &w->Q[j + 1][i], cosine, sine);
        for (int i = 0; i <= j; i++) w->R[j][i] = w->R[j + 1][i];
        set->rows[j] = set->rows[j + 1];
        w->multipliers[j] = w->multipliers[j + 1];
    }
}

/* Writes a vector with these coordinates in Q as a mix of the active normals, in w->change. */
static void as_mix(NAME_work *w, const real *coordinates, int count)
{
    for (int j = 0; j < count; j++) w->change[j] = coordinates[j];
    for (int j = count - 1; j >= 0; j--) {
        w->change[j] /= w->R[j][j];
        add(w->change, -w->change[j], w->R[j], j);
    }
}

/* Lowers the multipliers by *share times w->change, or by less if one would turn negative. It
 * returns the first that would, or -1. A negative *share sets no limit. */
static int lower_multipliers(NAME_work *w, int count, real *share)
{
    int first = -1;
    for (int j = 0; j < count; j++) {
        if (w->change[j] > 0 && (*share < 0 || w->multipliers[j] < *share * w->change[j])) {
            *share = w->multipliers[j] > 0 ? w->multipliers[j] / w->change[j] : 0;
            first = j;
        }
    }
    if (*share > 0) add(w->multipliers, -*share, w->change, count);
    return first;
}

/* How far a row with this value is beyond one of its bounds, less the room to be left to it. */
static real excess_of(const problem *qp, int side, real value, real room)
{
    return (side > 0 ? value - qp->upper[side - 1] : qp->lower[-side - 1] - value) + room;
}

/* Coordinate j in Q of the shortest step back that puts the active rows on their bounds, given the
 * coordinates before it and by how much row j is beyond its bound. */
static real step_back(const problem *qp, const NAME_work *w, int j, int side, real excess,
    const real *coordinates)
{
    return (excess * qp->scales[row_of(side)] - dot(w->R[j], coordinates, j)) / w->R[j][j];
}

/* Makes y the shortest that has the active rows on their bounds, and finds the values of all. */
static void place(const problem *qp, NAME_work *w, const NAME_active *set, real room)
{
    for (int i = 0; i < qp->variables; i++) w->y[i] = 0;
    subtract_mix(w->y, w, w->along, set->count, qp->variables);
    /* One more step back takes out most of the round-off. */
    for (int j = 0; j < set->count; j++) {
        const int side = set->rows[j];
        const real excess = excess_of(qp, side, value_of(qp, w, row_of(side)), room);
        w->change[j] = step_back(qp, w, j, side, excess, w->change);
    }
    subtract_mix(w->y, w, w->change, set->count, qp->variables);
    for (int row = 0; row < qp->rows; row++) w->value[row] = value_of(qp, w, row);
}

/* The side of an inactive row that y breaks by the longest distance; 0 if there is none. */
static int most_broken(const problem *qp, const NAME_work *w, const NAME_active *set, real room)
{
    real worst = 0;
    int found = 0;
    for (int row = 0; row < qp->rows; row++) {
        const real above = w->value[row] - qp->upper[row], below = qp->lower[row] - w->value[row];
        const real excess = (above > below ? above : below) + room;
        if (excess > qp->tolerance && excess * qp->scales[row] > worst) {
            const real noise = (real)EPSILON * (w->shift[row] > 0 ? w->shift[row] : -w->shift[row]);
            int j = 0;
            while (j < set->count && row_of(set->rows[j]) != row) j++;
            if (j < set->count || excess <= noise) continue;
            worst = excess * qp->scales[row];
            found = above > below ? row + 1 : -row - 1;
        }
    }
    return found;
}

static int is_nearly_met(const problem *qp, const NAME_work *w, int side, real room)
{
    const int row = row_of(side);
    const double excess = (double)excess_of(qp, side, w->value[row], room);
    return excess <= 64 * EPSILON * (1 + fabs((double)w->shift[row]));
}

/* The method itself, from y = 0 and a guess of the active rows. */
static int iterate(const problem *qp, NAME_work *w, NAME_active *set, real room)
{
    const int guessed = set->count;
    int newest = 0;
    int known = 0; /* so many of w->along are up to date */

    /* The factors are made anew, so that no round-off builds up over a long run. */
    set->count = 0;
    for (int j = 0; j < guessed; j++) {
        w->multipliers[j] = 0;
        take_in(qp, w, set, set->rows[j]);
    }
    for (int iteration = 0; iteration < qp->most_iterations; iteration++) {
        real share = 1, gathered = 0;
        int j;

        /* Move the multipliers towards those of the active rows as equations. */
        for (; known < set->count; known++) {
            const int side = set->rows[known];
            const real excess = excess_of(qp, side, w->shift[row_of(side)], room);
            w->along[known] = step_back(qp, w, known, side, excess, w->along);
        }
        as_mix(w, w->along, set->count);
        for (j = 0; j < set->count; j++) w->change[j] = w->multipliers[j] - w->change[j];
        j = lower_multipliers(w, set->count, &share);
        if (j >= 0) {
            /* Only round-off rejects the row that has just come in. Either that was broken by next
             * to nothing, or y has run away from rows that nearly contradict each other. */
            if (set->rows[j] == newest) return is_nearly_met(qp, w, newest, room);
            let_go(qp, w, set, j);
            known = j;
            newest = 0;
            continue;
        }

        place(qp, w, set, room);
        if (!(dot(w->y, w->y, qp->variables) < (real)(LARGEST * LARGEST))) break;
        newest = most_broken(qp, w, set, room);
        if (!newest) return 1;

        /* A row that depends on the active ones takes the place of one. If it can take none, these
         * rows contradict each other. They likely will again, so they stay as the next guess. */
        while (!take_in(qp, w, set, newest)) {
            share = -1;
            as_mix(w, w->R[set->count], set->count);
            j = lower_multipliers(w, set->count, &share);
            if (j < 0) return 0;
            gathered += share;
            let_go(qp, w, set, j);
            if (j < known) known = j;
        }
        w->multipliers[set->count - 1] = gathered;
    }
    set->count = 0;
    return 0;
}

/* Takes p from the start of w->point, and writes y after it. It aims to stay `room` inside each
 * bound, and returns whether it got there. `set` brings a guess, and takes the active rows away. */
static int solve(const problem *qp, NAME_work *w, NAME_active *set, real room)
{
    const int guessed = set->count;
    int is_solved = 1;

    for (int i = 0; i < qp->variables; i++) w->point[qp->parameters + i] = 0;
    for (int i = 0; i < qp->variables; i++) w->y[i] = 0;
    for (int row = 0; row < qp->fixed->rows; row++) {
        const double value = row_times(qp->fixed, row, w->point);
        if (!(value >= qp->fixed_lower[row] && value <= qp->fixed_upper[row])) return 0;
    }
    multiply(qp->mix, w->point, w->exact_q);
    for (int i = 0; i < qp->mixes; i++) {
        if (!(fabs(w->exact_q[i]) < LARGEST)) return 0;
        w->q[i] = (real)w->exact_q[i];
    }
    for (int row = 0; row < qp->rows; row++) {
        w->value[row] = w->shift[row] = dot(qp->entries + qp->starts[row], w->q, qp->mixes);
    }
    set->count = 0;
    if (most_broken(qp, w, set, room)) {
        set->count = guessed;
        is_solved = iterate(qp, w, set, room);
    }
    for (int i = 0; i < qp->variables; i++) w->point[qp->parameters + i] = (double)w->y[i];
    return is_solved;
}

/* Whether the answer that `solve` has just found misses no row by more than `allowed`, whatever
 * the round-off in the tables and in this check. The bounds in the tables are rounded inwards.
 * `solve` has tested the fixed rows, in double. */
static int is_verified(const problem *qp, const NAME_work *w, double allowed)
{
    const double *y = w->point + qp->parameters;
    const int count = qp->mixes + qp->variables;
    double largest = 0;
    real doubt;

    for (int i = 0; i < count; i++) {
        const double size = fabs(i < qp->mixes ? w->exact_q[i] : y[i - qp->mixes]);
        if (size > largest) largest = size;
    }
    /* A sum of n products is off by at most n EPSILON / 2 times the sum of their sizes. */
    doubt = (real)((count + 4) * EPSILON * qp->largest_sum * largest);
    for (int row = 0; row < qp->rows; row++) {
        const real *entries = qp->entries + qp->starts[row];
        const int length = qp->mixes + length_of(qp, row);
        double sum = 0, size = 0, error;
        if (qp->upper[row] - w->value[row] > doubt && w->value[row] - qp->lower[row] > doubt) {
            continue;
        }
        /* Few rows are so near a bound. In double, little but the table's own rounding is left. */
        for (int i = 0; i < length; i++) {
            const double factor = i < qp->mixes ? w->exact_q[i] : y[i - qp->mixes];
            const double term = (double)entries[i] * factor;
            sum += term;
            size += fabs(term);
        }
        error = (EPSILON / 2 + (length + 2) * DBL_EPSILON) * size - allowed;
        if (!(sum + error <= (double)qp->upper[row] && sum - error >= (double)qp->lower[row])) {
            return 0;
        }
    }
    return 1;
}
