/* Products of one-dimensional functions, their sums, and the transforms that fit them.
   Points lie across the lanes of a vector. Steps count doubles, and may be negative or zero. */

#define CHUNK 64 /* terms whose values stay in the first-level cache */
#define WIDE 3   /* vectors of points that share each coefficient; with 4 outputs they fill the registers */
#define RUN 16   /* vectors of points that are expanded together, so that rows are written in runs */
#define MIN(a, b) ((a) < (b) ? (a) : (b))

typedef float loose_floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef float floats __attribute__((vector_size(8 * LANES), aligned(4), may_alias));

typedef struct {
    long dimensions, factors, width;
    const long *first;       /* dimension k has the factors first[k] to first[k + 1] - 1 */
    const long *degree;      /* of each Chebyshev factor, rising within a dimension */
    const double *hats;      /* or the four numbers of each hat: see hats.py */
    const double *centre, *slope;
    const int *products;     /* (terms, width) factors; factor 0 is the constant */
} Basis;

static vec *vectors(long count) { return aligned_alloc(sizeof(vec), count * sizeof(vec)); }

/* Fill the table, (factors, n), for n vectors of points. The last of `count` points fills the rest. */
static APART void tabulate(const Basis *b, const double *x, long point_step, long dimension_step,
                           long count, long n, vec *restrict table) {
    FOR(i, n) table[i] = all(1);
    FOR(k, b->dimensions) {
        vec u[RUN];
        const double *column = x + k * dimension_step, centre = b->centre[k], slope = b->slope[k];
        FOR(i, n) {
            long at = MIN(i * LANES, count - 1);
            if (n == RUN) __builtin_prefetch(column + 2 * dimension_step + at * point_step);
            vec v = (read_lanes(column + at * point_step, point_step, count - at) - centre) * slope;
            table[i] += v - v; /* a NaN spoils the constant, even where no term has this dimension */
            u[i] = v;
        }
        const long first = b->first[k], last = b->first[k + 1];
        if (b->hats) for (long f = first; f < last; f++) FOR(i, n) {
            const double *hat = b->hats + 4 * f;
            vec offset = (u[i] - hat[0]) * hat[1];
            offset = pick(offset < hat[2], all(hat[2]), offset);
            offset = vabs(pick(offset > hat[3], all(hat[3]), offset));
            table[f * n + i] = hat[1] < 0 ? offset : 1. - offset;
        }
        else if (first < last && b->degree[last - 1] == last - first) { /* no degree is missing */
            vec *to = table + first * n;
            FOR(i, n) to[i] = u[i];
            if (last - first > 1) FOR(i, n) to[n + i] = 2. * u[i] * u[i] - 1.;
            for (long f = 2; f < last - first; f++)
                FOR(i, n) to[f * n + i] = 2. * u[i] * to[(f - 1) * n + i] - to[(f - 2) * n + i];
        }
        else FOR(i, n) {
            vec before = all(1), now = u[i];
            for (long f = first, degree = 1; f < last; f++) {
                for (; degree < b->degree[f]; degree++) {
                    vec next = 2. * u[i] * now - before;
                    before = now, now = next;
                }
                table[f * n + i] = now;
            }
        }
    }
}

/* The table has n vectors for each factor. */
INLINE vec product(const vec *table, long n, const int *factor, long width) {
    vec v = table[factor[0] * n];
    if (width > 1) v *= table[factor[1] * n];
    for (long i = 2; i < width; i++) v *= table[factor[i] * n];
    return v;
}

/* Write terms start to stop - 1 at each point, into rows padded to whole vectors. With a reference
   for each term, write the differences from it in single precision, padded to whole runs. */
long expand(const Basis *b, long start, long stop, const double *x, long points, long point_step,
            long dimension_step, const double *reference, void *out, long out_step) {
    vec *table = vectors(b->factors * (reference ? RUN : MIN(RUN, points / LANES + 1)));
    if (!table) return 1;
    const long width = b->width;
    for (long p = 0; p < points; p += RUN * LANES) {
        const long n = reference ? RUN : MIN(RUN, (points - p + LANES - 1) / LANES);
        tabulate(b, x + p * point_step, point_step, dimension_step, points - p, n, table);
        FOR(t, stop - start) {
            const int *factor = b->products + (start + t) * width;
            float *single = (float *)out + t * out_step + p;
            double *to = (double *)out + t * out_step + p;
            const double less = reference ? reference[t] : 0;
#define DIFFERENCES(value) \
            FOR(i, RUN) *(loose_floats *)(single + i * LANES) = __builtin_convertvector(value - less, loose_floats)
            const vec *only = table + factor[0] * RUN;
            if (reference && width == 1) DIFFERENCES(only[i]);
            else if (reference) DIFFERENCES(product(table + i, n, factor, width));
            else if (points == 1) *to = product(table, n, factor, width)[0];
            else FOR(i, n) store(to + i * LANES, product(table + i, n, factor, width));
        }
    }
    free(table);
    return 0;
}

/* Add terms start to stop - 1, times their rows of coefficients, to the sums, (outputs, n). */
INLINE void accumulate(const Basis *b, const vec *table, long start, long stop, const long *row,
                       const double *coefficients, long term_step, long outputs, vec *sums, const long n) {
    vec value[CHUNK][WIDE];
    const double *source[CHUNK];
    const long width = b->width;
#define POINTS UNROLL FOR(i, n)
    for (; start < stop; start += CHUNK) {
        long count = MIN(CHUNK, stop - start);
        const int *products = b->products + start * width;
        FOR(t, count) {
            POINTS value[t][i] = product(table + i, n, products + t * width, width);
            source[t] = coefficients + (row ? row[start + t] : start + t) * term_step;
        }
        long o = 0;
        for (; o + 4 <= outputs; o += 4) {
            vec s[4][WIDE];
            UNROLL FOR(j, 4) POINTS s[j][i] = sums[(o + j) * n + i];
            FOR(t, count) UNROLL FOR(j, 4) POINTS s[j][i] += value[t][i] * source[t][o + j];
            UNROLL FOR(j, 4) POINTS sums[(o + j) * n + i] = s[j][i];
        }
        for (; o < outputs; o++) {
            vec even[WIDE], odd[WIDE];
            POINTS even[i] = sums[o * n + i], odd[i] = all(0);
            long t = 0;
            for (; t + 1 < count; t += 2)
                POINTS even[i] += value[t][i] * source[t][o], odd[i] += value[t + 1][i] * source[t + 1][o];
            if (t < count) POINTS even[i] += value[t][i] * source[t][o];
            POINTS sums[o * n + i] = even[i] + odd[i];
        }
    }
}

static APART void add_terms(const Basis *b, const vec *table, long start, long stop, const long *row,
                            const double *coefficients, long term_step, long outputs, vec *sums, long n) {
    if (n == WIDE) accumulate(b, table, start, stop, row, coefficients, term_step, outputs, sums, WIDE);
    else accumulate(b, table, start, stop, row, coefficients, term_step, outputs, sums, 1);
}

#define EACH_GROUP(points) \
    for (long p = 0, n; n = points - p > (WIDE - 1) * LANES ? WIDE : 1, p < points; p += n * LANES)

/* Sum a series at x, (sets, points, dimensions), into out, (outputs, sets, points). The first terms
   may have coefficients `owned`, (sets, terms, outputs); the rest are rows of the shared ones. */
int evaluate(const Basis *b, int terms, const NumPy *x, const NumPy *owned, const NumPy *shared,
             const NumPy *rows, const NumPy *out) {
    const long outputs = shared->shape[1], own = owned ? owned->shape[1] : 0;
    const long sets = length_from_end(x, 2), points = length_from_end(x, 1);
    const long set_step = step_from_end(x, 2), point_step = step_from_end(x, 1);
    const long *row = rows ? (const long *)rows->data : 0;
    vec *table = vectors((b->factors + outputs) * WIDE);
    if (!table) return 1;
    vec *sums = table + b->factors * WIDE;
    FOR(s, sets) EACH_GROUP(points) {
        const double *at = x->data + s * set_step + p * point_step;
        tabulate(b, at, point_step, step_from_end(x, 0), points - p, n, table);
        FOR(o, outputs * n) sums[o] = all(0);
        if (own) add_terms(b, table, 0, own, 0, owned->data + s * own * outputs, outputs, outputs, sums, n);
        add_terms(b, table, own, terms, row, shared->data, step_from_end(shared, 1), outputs, sums, n);
        FOR(o, outputs) FOR(i, n) write_lanes(out->data + (o * sets + s) * points + p + i * LANES, 1,
                                              points - p - i * LANES, sums[o * n + i]);
    }
    free(table);
    return 0;
}

/* Sum each run of terms, between successive edges, into out (points, runs, outputs). */
long collapse(const Basis *b, const long *edges, long runs, const double *x, long points,
              long point_step, long dimension_step, const double *coefficients, const long *row,
              long term_step, long outputs, double *out) {
    vec *table = vectors((b->factors + outputs) * WIDE);
    if (!table) return 1;
    vec *sums = table + b->factors * WIDE;
    EACH_GROUP(points) {
        tabulate(b, x + p * point_step, point_step, dimension_step, points - p, n, table);
        FOR(r, runs) {
            FOR(o, outputs * n) sums[o] = all(0);
            add_terms(b, table, edges[r], edges[r + 1], row, coefficients, term_step, outputs, sums, n);
            FOR(i, MIN(n * LANES, points - p)) FOR(o, outputs)
                out[((p + i) * runs + r) * outputs + o] = sums[o * n + i / LANES][i % LANES];
        }
    }
    free(table);
    return 0;
}

/* For each output, add up `width` of the rows of `values` with weights, in single precision.
   Put that and `base` into out (outputs, points), or add them to it. Rows are padded as by `expand`. */
long combine(const float *values, long value_step, const int *rows, const float *weights, long width,
             const double *base, long outputs, long points, long add, double *out, long out_step) {
    enum { TILE = RUN / 2, BLOCK = 4 * RUN * LANES };
    for (long first = 0; first < points; first += BLOCK) FOR(o, outputs)
        for (long p = first; p < MIN(points, first + BLOCK); p += RUN * LANES) {
            floats sum[TILE];
            UNROLL FOR(i, TILE) sum[i] = (floats){0};
            FOR(j, width) {
                const floats *from = (const floats *)(values + rows[o * width + j] * value_step + p);
                UNROLL FOR(i, TILE) sum[i] += weights[o * width + j] * from[i];
            }
            floats held[TILE];
            UNROLL FOR(i, TILE) held[i] = sum[i];
            const float *change = (const float *)held;
            double *to = out + o * out_step + p, level = base[o];
            if (!add && p + RUN * LANES <= points) UNROLL FOR(i, RUN)
                store(to + i * LANES, level + WIDEN(*(const loose_floats *)(change + i * LANES)));
            else FOR(i, MIN(RUN, (points - p + LANES - 1) / LANES)) {
                const long left = points - p - i * LANES;
                vec v = level + WIDEN(*(const loose_floats *)(change + i * LANES));
                write_lanes(to + i * LANES, 1, left, add ? v + read_lanes(to + i * LANES, 1, left) : v);
            }
        }
    return 0;
}

/* Multiply the values along each line of nodes by the leading block of a square matrix. */
long transform(const long *edges, long lines, const long *nodes, const double *matrix, long order,
               double *values, long outputs) {
    vec *old = vectors(order);
    if (!old) return 1;
    FOR(l, lines) {
        const long *node = nodes + edges[l], length = edges[l + 1] - edges[l];
        for (long o = 0; o < outputs; o += LANES) {
            long count = MIN(LANES, outputs - o);
            FOR(i, length) old[i] = read_lanes(values + node[i] * outputs + o, 1, count);
            FOR(i, length) {
                vec sum = all(0);
                FOR(j, length) sum += matrix[i * order + j] * old[j];
                write_lanes(values + node[i] * outputs + o, 1, count, sum);
            }
        }
    }
    free(old);
    return 0;
}

/* Interpolate values (nodes, outputs) on an even tensor grid, into out (outputs, points). */
long multilinear(long dimensions, const long *counts, const double *lower, const double *slope,
                 const double *values, long node_step, long outputs, const double *x, long points,
                 long point_step, long dimension_step, double *out) {
    long corners = 1L << dimensions, *offset = malloc(corners * (sizeof(long) + sizeof(double)));
    if (!offset) return 1;
    double *weight = (double *)(offset + corners);
    offset[0] = 0;
    for (long k = dimensions - 1, n = 1, step = node_step; k >= 0; step *= counts[k--], n *= 2)
        FOR(c, n) offset[n + c] = offset[c] + step;
    FOR(p, points) {
        const double *cell = values;
        weight[0] = 1;
        for (long k = dimensions - 1, n = 1; k >= 0; k--, n *= 2) {
            double u = (x[p * point_step + k * dimension_step] - lower[k]) * slope[k];
            long i = u > 0 ? (long)MIN(u, counts[k] - 2) : 0;
            cell += i * offset[n];
            FOR(c, n) weight[n + c] = weight[c] * (u - i), weight[c] -= weight[n + c];
        }
        FOR(o, outputs) {
            double sum = 0;
            FOR(c, corners) sum += weight[c] * cell[offset[c] + o];
            out[o * points + p] = sum;
        }
    }
    free(offset);
    return 0;
}

/* Put values' (terms, points) times coefficients (terms, outputs) into out (points, outputs). For a
   few points this beats a matrix product, which first copies all the coefficients. */
long weigh_rows(const double *values, long value_step, long terms, long points, const double *coefficients,
                long term_step, long outputs, double *out) {
    enum { STRIP = 128 }; /* outputs whose sums stay in the first-level cache */
    memset(out, 0, points * outputs * sizeof(double));
    for (long first = 0; first < outputs; first += STRIP) for (long t = 0; t < terms; t += 4) {
        const long stop = MIN(outputs, first + STRIP);
        const double *row[4];
        double weight[points][4];
        UNROLL FOR(k, 4) row[k] = coefficients + MIN(t + k, terms - 1) * term_step;
        FOR(k, 4) FOR(p, points) weight[p][k] = t + k < terms ? values[(t + k) * value_step + p] : 0;
        long o = first;
        for (; o + 2 * LANES <= stop; o += 2 * LANES) {
            vec low[4], high[4];
            UNROLL FOR(k, 4) {
                low[k] = load(row[k] + o), high[k] = load(row[k] + o + LANES);
                __builtin_prefetch(row[k] + 4 * term_step + o);
            }
            FOR(p, points) {
                double *to = out + p * outputs + o;
                vec a = load(to), b = load(to + LANES);
                UNROLL FOR(k, 4) a += weight[p][k] * low[k], b += weight[p][k] * high[k];
                store(to, a), store(to + LANES, b);
            }
        }
        for (; o < stop; o++) FOR(p, points) FOR(k, 4) out[p * outputs + o] += weight[p][k] * row[k][o];
    }
    return 0;
}
