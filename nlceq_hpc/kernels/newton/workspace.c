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
    long nearly_solved; /* the guess is worth checking before anything is factored */
    const Table *tables;
    const int64_t *border_unknowns, *border_equations, *positive;
    const double *border_right;
    const double *weights, *discounts; /* (equations, periods) and (periods) */
    double smoothing, tolerance;
    long nodes;
    View before, after, given, guess, solution, report;
} Problem;

/* Large bordered systems are bound by memory, so what only steers a step is kept in single
   precision. Residuals, and so answers, are always double. */
#if BORDERED
typedef float stored __attribute__((vector_size(4 * LANES)));
#else
typedef vec stored;
#endif
#if BORDERED && defined(AVX512) /* GCC would convert in two halves */
#define PACK(x) __builtin_ia32_cvtpd2ps512_mask(x, (stored){0}, 0xff, 4)
#define UNPACK(x) AVX512(cvtps2pd512_mask, x)
#else
#define PACK(x) __builtin_convertvector(x, stored)
#define UNPACK(x) __builtin_convertvector(x, vec)
#endif

typedef struct { vec squares, largest; } Norms;

typedef struct {
    const Problem *problem;
    vec *values, *offsets; /* a row of `span` periods for each unknown, then each input */
    stored *taken, *factors;
    vec *scratch, *links;
    vec *schur, *shares, *step;       /* the border: (size, size + 1), (size), (size) */
    vec *whole;                       /* with `changed`, only for a start from an anchor */
    mask *changed;
    long size, *slots;
    vec smoothing, objective;
    Norms norms;
    mask doubt, advance, retreat;
    int pending; /* each block takes its step just before it is evaluated, while it is in cache */
} Work;

#define SMALL 8 /* blocks up to this size are unrolled, and so live in registers */
#define UNROLL _Pragma("GCC unroll 24")
#define ROW(work, array, i) ((work)->array + (i) * (work)->problem->span + (work)->problem->first)

INLINE void note(Norms *norms, vec scaled) {
    scaled = vabs(scaled);
    norms->squares += scaled * scaled;
    norms->largest = pick(scaled > norms->largest, scaled, norms->largest);
}

/* Take the step, or go half-way back along the last one, in the lanes that are asked to. */
INLINE void move(mask advance, mask retreat, vec *y, stored *taken, vec step, int positive) {
    vec now = *y;
    if (positive) step = pick(step < -0.9 * now, -0.9 * now, step);
    step = pick(advance, step, all(0));
    vec kept = step;
    if (any(retreat)) {
        vec half = pick(retreat, 0.5 * UNPACK(*taken), all(0));
        step -= half, kept += half;
    }
    *y = now + step, *taken = PACK(kept);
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
