/* What Newton's method keeps for one group of nodes, and dense elimination across lanes. */

typedef struct { double *data; long node, column, period; } View; /* strides count doubles */

typedef struct {
    long members;
    const int64_t *places;   /* for each member: columns, equations, border rows, border unknowns */
    const double *constants;
    const double *closure;   /* for each member: the terminal rule's own, left and right factors */
} Table;

/* Unknowns after the last period are offset + own rule * states + left * (right * states).
   The products right * states are `links`: unknowns that join the border's system. */
typedef struct {
    long unknowns, inputs, periods, span, first, border, links, shapes, iterations, kept;
    const Table *tables;
    const int64_t *border_unknowns, *border_equations, *positive;
    const double *border_right;
    const double *weights, *discounts; /* (equations, periods) and (periods) */
    double smoothing, tolerance;
    long nodes;
    View before, after, given, guess, solution, report;
} Problem;

typedef struct {
    const Problem *problem;
    vec *values, *previous, *offsets; /* a row of `span` periods for each unknown, then each input */
    vec *factors, *scratch;
    vec *schur, *shares, *step;       /* the border: (size, size + 1), (size), (size) */
    long size, *slots;
    vec smoothing, squares, largest, objective;
    mask doubt, advance, retreat;
} Work;

#define SMALL 8 /* blocks up to this size are unrolled, and so live in registers */
#define UNROLL _Pragma("GCC unroll 24")
#define ROW(work, array, i) ((work)->array + (i) * (work)->problem->span + (work)->problem->first)

INLINE void note(Work *work, vec scaled) {
    scaled = vabs(scaled);
    work->squares += scaled * scaled;
    work->largest = pick(scaled > work->largest, scaled, work->largest);
}

/* Take the step, or go half-way back along the last one, in the lanes that are asked to. */
INLINE void move(const Work *work, vec *y, vec *previous, vec step, int positive) {
    vec now = *y, next = now + step;
    if (positive) next = pick(next < 0.1 * now, 0.1 * now, next);
    *y = pick(work->advance, next, pick(work->retreat, 0.5 * (now + *previous), now));
    *previous = pick(work->advance, now, *previous);
}

/* Solve for the first n columns with the first n rows; the other rows are only reduced.
   Each lane pivots for itself, but only when a row below is far larger, which is rare. */
#define ELIMINATE(LOOP, SKIP_ZEROS) \
    LOOP for (long k = 0; k < n; k++) { \
        vec *pivot = A + k * wide; \
        LOOP for (long i = k + 1; i < n; i++) { \
            vec *row = A + i * wide; \
            mask swap = vabs(row[k]) > 30. * vabs(pivot[k]); \
            if (any(swap)) LOOP for (long j = k; j < wide; j++) { \
                vec upper = pivot[j]; \
                pivot[j] = pick(swap, row[j], upper); \
                row[j] = pick(swap, upper, row[j]); \
            } \
        } \
        vec inverse = 1. / pivot[k]; \
        LOOP for (long j = k + 1; j < wide; j++) pivot[j] *= inverse; \
        LOOP for (long i = k + 1; i < rows; i++) { \
            vec *row = A + i * wide, factor = row[k]; \
            if (SKIP_ZEROS && !any(factor != 0.)) continue; \
            LOOP for (long j = k + 1; j < wide; j++) row[j] -= factor * pivot[j]; \
        } \
    } \
    LOOP for (long k = n - 1; k > 0; k--) LOOP for (long i = 0; i < k; i++) { \
        vec factor = A[i * wide + k]; \
        if (SKIP_ZEROS && wide > n + 1 && !any(factor != 0.)) continue; \
        LOOP for (long j = n; j < wide; j++) A[i * wide + j] -= factor * A[k * wide + j]; \
    }

INLINE void eliminate_small(vec *A, long n, long rows, long wide) { ELIMINATE(UNROLL, 0) }

static __attribute__((noinline)) void eliminate(vec *A, long n, long rows, long wide) {
    ELIMINATE(, 1)
}
