/* Run a tape of operations over many points, a few vectors of points at a time. */

enum { INPUT, CONSTANT, OUTPUT, ADD, SUB, NEG, MUL, DIV, EXP, LOG, SQRT, ABS, MAX, MIN, POSITIVE,
       SELECT, SIN, COS, ATAN, TANH, ERFC, SCALE, OFFSET };

typedef struct { int32_t op, to, a, b, c; } Step;
typedef struct { double *data; long outer, inner, column; } Array; /* strides count doubles */

/* Vectors in a register. A few hide the cost of the switch; more read each column in longer runs,
   so there are as many as fit the first-level cache. */
enum { LEAST_DEPTH = 8, MOST_DEPTH = 64, CACHE_BYTES = 16384 };
#define EACH(value) FOR(k, n) to[k] = (value); break
#define QUICK(value) _Pragma("GCC unroll 4") EACH(value)

/* The last view is the output. Returns 0 when memory runs out. */
int run(const Step *tape, long steps, long registers, const double *constants,
        const Array *views, long output, long outer, long inner) {
    long depth = CACHE_BYTES / (sizeof(vec) * (registers + 1));
    depth = depth < LEAST_DEPTH ? LEAST_DEPTH : depth > MOST_DEPTH ? MOST_DEPTH : depth;
    if (depth * LANES > inner) depth = (inner + LANES - 1) / LANES;
    vec *memory = aligned_alloc(sizeof(vec), (registers + 1) * (depth + 1) * sizeof(vec));
    if (!memory) return 0;
    FOR(i, outer) for (long j = 0; j < inner; j += depth * LANES) {
        long left = inner - j, n = (left + LANES - 1) / LANES;
        if (n > depth) n = depth;
        for (const Step *step = tape; step < tape + steps; step++) {
            vec *to = memory + step->to * depth;
            const vec *a = memory + step->a * depth, *b = memory + step->b * depth;
            switch (step->op) {
            case INPUT: case OUTPUT: {
                Array v = views[step->op == INPUT ? step->c % output : output];
                long column = step->op == INPUT ? step->c / output : step->c;
                double *p = v.data + i * v.outer + j * v.inner + column * v.column;
                long whole = v.inner != 1 ? 0 : left / LANES < n ? left / LANES : n;
                if (step->op == INPUT && !v.inner) {
                    vec same = all(*p);
                    EACH(same);
                }
                if (step->op == INPUT) {
                    FOR(k, whole) to[k] = load(p + k * LANES);
                    for (long k = whole; k < n; k++)
                        to[k] = read_lanes(p + k * LANES * v.inner, v.inner, left - k * LANES);
                    break;
                }
                FOR(k, whole) store(p + k * LANES, a[k]);
                for (long k = whole; k < n; k++)
                    write_lanes(p + k * LANES * v.inner, v.inner, left - k * LANES, a[k]);
                break;
            }
            case CONSTANT: { double c = constants[step->c]; EACH(all(c)); }
            case SCALE: { double c = constants[step->c]; QUICK(a[k] * c); }
            case OFFSET: { double c = constants[step->c]; QUICK(a[k] + c); }
            case ADD: QUICK(a[k] + b[k]);
            case SUB: QUICK(a[k] - b[k]);
            case NEG: EACH(-a[k]);
            case MUL: QUICK(a[k] * b[k]);
            case DIV: EACH(a[k] / b[k]);
            case EXP: EACH(vexp(a[k]));
            case LOG: EACH(vlog(a[k]));
            case SQRT: EACH(vsqrt(a[k]));
            case ABS: EACH(vabs(a[k]));
            case MAX: EACH(vmax(a[k], b[k]));
            case MIN: EACH(vmin(a[k], b[k]));
            case POSITIVE: EACH(vpositive(a[k]));
            case SELECT: EACH(vselect(a[k], b[k], memory[step->c * depth + k]));
            case SIN: EACH(vsin(a[k]));
            case COS: EACH(vcos(a[k]));
            case ATAN: EACH(vatan(a[k]));
            case TANH: EACH(vtanh(a[k]));
            case ERFC: EACH(verfc(a[k]));
            }
        }
    }
    free(memory);
    return 1;
}

#undef EACH
#undef QUICK
