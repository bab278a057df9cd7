/* What Newton's method keeps for one group of nodes. */

/* Constants are vectors, since a lane may hold a block of its own; but a tape's are numbers. */
typedef struct {
    long members;
    const int64_t *places;    /* for each member: columns, equations, border rows, border unknowns */
    const void *constants;
    const loose_vec *closure; /* for each member: the terminal rule's own, left and right factors */
} Table;

/* Unknowns after the last period are offset + own rule * states + left * (right * states).
   The products right * states are `links`: unknowns that join the border's system.
   With the maps, the lanes hold different blocks of one node, and what they add to the border is
   summed across them. `all_unknowns` and `all_inputs` are then more than the rows here. */
typedef struct {
    long unknowns, inputs, periods, span, first, border, links, shapes, all_unknowns, all_inputs;
    const Table *tables;
    const int64_t *border_unknowns, *border_equations, *positive;
    const double *border_right;
    const long *unknown_map, *equation_map, *input_map;
} Problem;

typedef struct {
    double smoothing, tolerance, iterations;
    double nearly_solved; /* the guess is worth checking before anything is factored */
} Effort;

/* Large bordered systems are bound by memory, so what only steers a step is kept in single
   precision. Residuals, and so answers, are always double. */
#if BORDERED
typedef float stored __attribute__((vector_size(4 * LANES)));
#define UNPACK(x) WIDEN(x)
#else
typedef vec stored;
#define UNPACK(x) (x)
#endif
#if BORDERED && defined(AVX512) /* GCC would convert in two halves */
#define PACK(x) __builtin_ia32_cvtpd2ps512_mask(x, (stored){0}, 0xff, 4)
#else
#define PACK(x) __builtin_convertvector(x, stored)
#endif

typedef struct { vec squares, largest; } Norms;

typedef struct {
    const Problem *problem;
    vec *values, *offsets; /* a row of `span` periods for each unknown, then each input */
    vec *forcing;          /* (equations, periods), added to the residuals; or none */
    const double *weights, *discounts; /* (equations, periods) and (periods) */
    vec *lane_weights;     /* in place of the weights, where lanes hold different blocks */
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

#define SMALL 8 /* loops over a block of up to this size are unrolled */
#define LARGEST_GROWTH 1e10 /* of the squares of the multipliers, before rows are swapped */
#define ROW(work, array, i) ((work)->array + (i) * (work)->problem->span + (work)->problem->first)

#define WEIGHT(equation, t) (work->lane_weights ? work->lane_weights[(equation) * T + t] : all(work->weights[(equation) * T + t]))

/* For what only the last period needs, which is not worth compiling in place. */
static APART vec lone_exp(vec x) { return exp_of_run((loose_vec *)&x, &x, 1, all(1)), x; }
static APART vec lone_log(vec x) { return log_of_run((loose_vec *)&x, &x, 1), x; }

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
