/* Products of one-dimensional functions, their sums, and the transforms that fit them.
   Points lie across the lanes of a vector. Steps count doubles, and may be negative or zero. */

#define CHUNK 64 /* terms whose values stay in the first-level cache */
#define MIN(a, b) ((a) < (b) ? (a) : (b))

typedef float loose_floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

typedef struct {
    long dimensions, factors, width;
    const long *first;       /* dimension k has the factors first[k] to first[k + 1] - 1 */
    const long *degree;      /* of each Chebyshev factor, rising within a dimension */
    const double *hats;      /* or the four numbers of each hat: see hats.py */
    const double *centre, *slope;
    const int *products;     /* (terms, width) factors; factor 0 is the constant */
} Basis;

static vec *vectors(long count) { return aligned_alloc(sizeof(vec), count * sizeof(vec)); }

static void tabulate(const Basis *b, const double *x, long point_step, long dimension_step,
                     long count, vec *restrict table) {
    vec one = all(1);
    FOR(k, b->dimensions) {
        vec u = read_lanes(x + k * dimension_step, point_step, count);
        u = (u - b->centre[k]) * b->slope[k];
        one += u - u; /* a NaN spoils the constant, even where no term has this dimension */
        vec before = all(1), now = u;
        long degree = 1;
        for (long f = b->first[k]; f < b->first[k + 1]; f++) {
            if (b->hats) {
                const double *hat = b->hats + 4 * f;
                vec offset = (u - hat[0]) * hat[1];
                offset = pick(offset < hat[2], all(hat[2]), offset);
                offset = vabs(pick(offset > hat[3], all(hat[3]), offset));
                table[f] = hat[1] < 0 ? offset : 1. - offset;
                continue;
            }
            for (; degree < b->degree[f]; degree++) {
                vec next = 2. * u * now - before;
                before = now, now = next;
            }
            table[f] = now;
        }
    }
    table[0] = one;
}

INLINE vec product(const vec *table, const int *factor, long width) {
    vec v = table[factor[0]];
    if (width > 1) v *= table[factor[1]];
    for (long i = 2; i < width; i++) v *= table[factor[i]];
    return v;
}

/* Write terms start to stop - 1 at each point, into rows padded to whole vectors.
   With a reference for each term, write the differences from it in single precision. */
long expand(const Basis *b, long start, long stop, const double *x, long points, long point_step,
            long dimension_step, const double *reference, void *out, long out_step) {
    vec *table = vectors(b->factors);
    if (!table) return 1;
    const long width = b->width;
    const int *products = b->products + start * width;
    for (long p = 0; p < points; p += LANES) {
        tabulate(b, x + p * point_step, point_step, dimension_step, MIN(LANES, points - p), table);
        FOR(t, stop - start) {
            vec v = product(table, products + t * width, width);
            if (points == 1 && !reference)
                ((double *)out)[t * out_step] = v[0];
            else if (reference)
                *(loose_floats *)((float *)out + t * out_step + p) =
                    __builtin_convertvector(v - reference[t], loose_floats);
            else
                store((double *)out + t * out_step + p, v);
        }
    }
    free(table);
    return 0;
}

/* Add terms start to stop - 1, times their rows of coefficients, to the sums. */
static void accumulate(const Basis *b, const vec *table, long start, long stop, const long *row,
                       const double *coefficients, long term_step, long outputs, vec *sums) {
    vec value[CHUNK];
    const double *source[CHUNK];
    const long width = b->width;
    for (; start < stop; start += CHUNK) {
        long count = MIN(CHUNK, stop - start);
        const int *products = b->products + start * width;
        FOR(t, count) {
            value[t] = product(table, products + t * width, width);
            source[t] = coefficients + (row ? row[start + t] : start + t) * term_step;
        }
        long o = 0;
        for (; o + 4 <= outputs; o += 4) {
            vec s0 = sums[o], s1 = sums[o + 1], s2 = sums[o + 2], s3 = sums[o + 3];
            FOR(t, count) {
                const double *c = source[t] + o;
                vec v = value[t];
                s0 += v * c[0], s1 += v * c[1], s2 += v * c[2], s3 += v * c[3];
            }
            sums[o] = s0, sums[o + 1] = s1, sums[o + 2] = s2, sums[o + 3] = s3;
        }
        for (; o < outputs; o++) {
            vec even = sums[o], odd = all(0);
            long t = 0;
            for (; t + 1 < count; t += 2)
                even += value[t] * source[t][o], odd += value[t + 1] * source[t + 1][o];
            if (t < count) even += value[t] * source[t][o];
            sums[o] = even + odd;
        }
    }
}

/* Sum a series at (sets, points) points, into out (outputs, sets, points). The first `own` terms
   have coefficients (sets, own, outputs), and the rest are rows of the shared coefficients. */
long evaluate(const Basis *b, long terms, const double *x, long sets, long points, long set_step,
              long point_step, long dimension_step, const double *owned, long own,
              const double *shared, const long *row, long term_step, long outputs, double *out) {
    vec *table = vectors(b->factors + outputs);
    if (!table) return 1;
    vec *sums = table + b->factors;
    FOR(s, sets) for (long p = 0; p < points; p += LANES) {
        long count = MIN(LANES, points - p);
        tabulate(b, x + s * set_step + p * point_step, point_step, dimension_step, count, table);
        FOR(o, outputs) sums[o] = all(0);
        if (own) accumulate(b, table, 0, own, 0, owned + s * own * outputs, outputs, outputs, sums);
        accumulate(b, table, own, terms, row, shared, term_step, outputs, sums);
        FOR(o, outputs) write_lanes(out + (o * sets + s) * points + p, 1, count, sums[o]);
    }
    free(table);
    return 0;
}

/* Sum each run of terms, between successive edges, into out (points, runs, outputs). */
long collapse(const Basis *b, const long *edges, long runs, const double *x, long points,
              long point_step, long dimension_step, const double *coefficients, const long *row,
              long term_step, long outputs, double *out) {
    vec *table = vectors(b->factors + outputs);
    if (!table) return 1;
    vec *sums = table + b->factors;
    for (long p = 0; p < points; p += LANES) {
        long count = MIN(LANES, points - p);
        tabulate(b, x + p * point_step, point_step, dimension_step, count, table);
        FOR(r, runs) {
            FOR(o, outputs) sums[o] = all(0);
            accumulate(b, table, edges[r], edges[r + 1], row, coefficients, term_step, outputs, sums);
            FOR(i, count) FOR(o, outputs) out[((p + i) * runs + r) * outputs + o] = sums[o][i];
        }
    }
    free(table);
    return 0;
}

/* out (outputs, points) = base (outputs,) + change (outputs, points) */
long recentre(const double *base, const float *change, long outputs, long points, double *out,
              long out_step) {
    FOR(o, outputs) {
        const float *from = change + o * points;
        double *to = out + o * out_step;
        long p = 0;
        for (; p + LANES <= points; p += LANES)
            store(to + p, base[o] + __builtin_convertvector(*(loose_floats *)(from + p), vec));
        for (; p < points; p++) to[p] = base[o] + from[p];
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
