/* Run a tape of operations over many points, a few vectors of points at a time. */

enum { INPUT, OUTPUT, ADD, SUB, NEG, MUL, DIV, EXP, LOG, SQRT, ABS, MAX, MIN, POSITIVE,
       SELECT, SIN, COS, ATAN, TANH, ERFC, POWER };

typedef struct { int32_t op, to, a, b, c; } Step;
typedef struct { double *data; long outer, inner, column; } Array; /* strides count doubles */

/* Where a value is: in a register, or still in its array. Its vector k is `at[k & varies]`, so a
   value that all points share is held and computed only once. */
typedef struct { const loose_vec *at; long varies; } Operand;

/* Vectors in a register. Many hide the cost of the switch, and read each column in long runs.
   Registers are reused at once, so the busy ones stay in the first-level cache. */
enum { LEAST_DEPTH = 8, MOST_DEPTH = 128, MOST_BYTES = 3000000 };
enum { FEWEST_FOR_SERIES = 12, LONGEST_SERIES = 20 };

static APART void polynomial(loose_vec *to, const vec *x, long n, const double *c, long degree) {
    long k = 0;
#define HORNER(WIDTH) \
    for (; k + WIDTH <= n; k += WIDTH) { \
        vec sum[WIDTH]; \
        UNROLL FOR(u, WIDTH) sum[u] = all(c[degree]); \
        for (long d = degree - 1; d >= 0; d--) { \
            UNROLL FOR(u, WIDTH) sum[u] = sum[u] * x[k + u] + c[d]; \
        } \
        UNROLL FOR(u, WIDTH) to[k + u] = sum[u]; \
    }
    HORNER(8)
    HORNER(1)
}

/* Values that lie close to the first are raised to a power by the binomial series about it, which
   takes a few terms where a logarithm and an exponential take twenty-five. */
static APART void power_of_run(loose_vec *to, const loose_vec *x, long n, double exponent, double accuracy) {
    if (n >= FEWEST_FOR_SERIES && x[0][0] > 0x1p-1000 && x[0][0] < 0x1p1000) {
        const double centre = x[0][0], inverse = 1 / centre;
        double c[LONGEST_SERIES + 1], size = 1;
        c[0] = pow(centre, exponent);
        /* Or-ing the bits of 1 + |change| gives at most twice the largest change, and keeps a NaN. */
        vec change[MOST_DEPTH];
        bits far = {0};
        _Pragma("GCC unroll 4") FOR(k, n) far |= (bits)(1. + vabs(change[k] = (x[k] - centre) * inverse));
        bits farthest = {0};
        UNROLL FOR(i, LANES) farthest |= far[i];
        const double reach = ((vec)farthest)[0] - 1 + 0x1p-52;
        if (reach < 0.25 && fabs(exponent) * reach < 1 && c[0] > 0x1p-900 && c[0] < 0x1p900)
            FOR(degree, LONGEST_SERIES) {
                const double ratio = (exponent - degree) / (degree + 1);
                c[degree + 1] = c[degree] * ratio, size *= fabs(ratio) * reach;
                if (size <= accuracy) {
                    polynomial(to, change, n, c, degree);
                    return;
                }
            }
    }
    log_of_run(to, x, n);
    exp_of_run(to, to, n, all(exponent));
}

/* For means.c, which then need not compile them again. */
void *slow_functions[] = {power_of_run, exp_of_run, log_of_run};

/* The next column is likely to be wanted next, and its run is too short for the processor to guess. */
INLINE void fetch(const double *run, long n) {
    if (n >= LEAST_DEPTH) for (long k = 0; k < n * LANES; k += 8) __builtin_prefetch(run + k, 0, 2);
}

#define A a.at[k & a.varies]
#define B b.at[k & b.varies]
#define EACH(value) FOR(k, count) to[k] = (value); break
#define BY_FOUR(value) { \
    long k = 0; \
    for (; k + 4 <= count; k += 4) UNROLL FOR(u, 4) to[k + u] = (value); \
    for (const long u = 0; k < count; k++) to[k] = (value); \
    break; \
}
#define QUICK(sign) \
    if (a.varies == b.varies) BY_FOUR(a.at[k + u] sign b.at[k + u]) \
    if (a.varies) { vec same = b.at[0]; BY_FOUR(a.at[k + u] sign same) } \
    { vec same = a.at[0]; BY_FOUR(same sign b.at[k + u]) }

/* The last view is the output. Returns 0 when memory runs out. */
int run(const Step *tape, long steps, long registers, const double *constants, long known,
        const Array *views, long output, long outer, long inner) {
    const long bytes = sizeof(vec) * registers, vectors = (inner + LANES - 1) / LANES;
    long depth = MOST_DEPTH;
    while (depth > LEAST_DEPTH && bytes * depth > MOST_BYTES) depth /= 2;
    if (depth > vectors) depth = vectors;
    /* A register ends with a vector for a shared value, which a run over it cannot overwrite. */
    const long held = registers * (depth + 1) + known;
    vec *memory = aligned_alloc(sizeof(vec), (held + registers + known + 1) * sizeof(vec));
    if (!memory) return 0;
    Operand *value = (Operand *)(memory + held) + known + 1;
    value[-1] = (Operand){0};
    FOR(k, known) {
        memory[held - 1 - k] = all(constants[k]);
        value[-2 - k] = (Operand){memory + held - 1 - k, 0};
    }
    const Array out = views[output];
    FOR(i, outer) for (long j = 0; j < inner; j += depth * LANES) {
        const long left = inner - j < depth * LANES ? inner - j : depth * LANES;
        const long n = (left + LANES - 1) / LANES, whole = left == n * LANES;
        double *row = out.data + i * out.outer + j * out.inner;
        for (const Step *step = tape; step < tape + steps; step++) {
            loose_vec *to = memory + step->to * (depth + 1);
            if (step->op == INPUT) {
                const Array *v = views + step->a;
                double *p = v->data + i * v->outer + j * v->inner + step->b * v->column;
                if (!v->inner || left == 1) *(to += depth) = all(*p);
                else if (v->inner == 1 && whole) fetch(p + v->column, n), to = (loose_vec *)p;
                else FOR(k, n) to[k] = read_lanes(p + k * LANES * v->inner, v->inner, left - k * LANES);
                value[step->to] = (Operand){to, -(v->inner && left > 1)};
                continue;
            }
            const Operand a = value[step->a];
            if (step->op == OUTPUT) {
                double *p = row + step->b * out.column;
                if (out.inner == 1) fetch(p + out.column, n);
                if (left == 1) *p = a.at[0][0];
                else if ((const double *)a.at != p || !a.varies)
                    FOR(k, n) write_lanes(p + k * LANES * out.inner, out.inner, left - k * LANES, A);
                continue;
            }
            const Operand b = value[step->b], c = value[step->c];
            const long varies = a.varies | b.varies | c.varies, count = varies ? n : 1;
            if (!varies) to += depth;
            else if (step[1].op == OUTPUT && step[1].a == step->to && out.inner == 1 && whole)
                to = (loose_vec *)(row + step[1].b * out.column);
            value[step->to] = (Operand){to, varies};
            switch (step->op) {
            case ADD: QUICK(+);
            case SUB: QUICK(-);
            case MUL: QUICK(*);
            case NEG: EACH(-a.at[k]);
            case DIV: EACH(A / B);
            case EXP: exp_of_run(to, a.at, count, all(1)); break;
            case LOG: log_of_run(to, a.at, count); break;
            case POWER: power_of_run(to, a.at, count, b.at[0][0], 0x1p-53); break;
            case SQRT: EACH(vsqrt(a.at[k]));
            case ABS: EACH(vabs(a.at[k]));
            case MAX: EACH(vmax(A, B));
            case MIN: EACH(vmin(A, B));
            case POSITIVE: EACH(vpositive(a.at[k]));
            case SELECT: EACH(vselect(A, B, c.at[k & c.varies]));
            case SIN: EACH(vsin(a.at[k]));
            case COS: EACH(vcos(a.at[k]));
            case ATAN: EACH(vatan(a.at[k]));
            case TANH: EACH(vtanh(a.at[k]));
            case ERFC: EACH(verfc(a.at[k]));
            }
        }
    }
    free(memory);
    return 1;
}

/* The objects are the tape, its constants, the inputs and the output, which Python has checked. */
int run_on(const NumPy **objects, int inputs, int registers, int in_order) {
    const NumPy *out = objects[inputs + 2];
    const long outer = length_from_end(out, 2), inner = length_from_end(out, 1);
    const int swap = inner < outer && inner < 8 && !in_order;
    Array views[inputs + 1];
    FOR(k, inputs + 1) {
        const NumPy *array = objects[k + 2];
        views[k] = (Array){array->data, step_from_end(array, 2 - swap), step_from_end(array, 1 + swap),
                           step_from_end(array, 0)};
    }
    return run((const Step *)objects[0]->data, objects[0]->shape[0], registers, objects[1]->data,
               objects[1]->shape[0], views, inputs, swap ? inner : outer, swap ? outer : inner);
}

#undef A
#undef B
#undef EACH
#undef QUICK
#undef BY_FOUR
#undef HORNER
