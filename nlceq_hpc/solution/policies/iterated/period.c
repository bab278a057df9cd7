/* Solve the linearised equations of one period at many points, a vector of points at a time.
   Arrays are (things, points). `values` holds n residuals, then the derivatives that `rows` and
   `columns` place; a column past n is an expected term, which moves with the `decided` variables
   by `slopes`. `out` (right, n, points) answers the residuals if `right` is 0, and else a unit of
   each expected term. `norms` gets the largest scaled residual. */
long linearised(long n, long terms, long count, const long *decided, long entries, const long *rows,
                const long *columns, long points, const double *values, const double *slopes,
                const double *sizes, long right, double *out, double *norms) {
    const long wide = n + (right ? right : 1);
    vec *A = aligned_alloc(sizeof(vec), (n * wide + n) * sizeof(vec)), *size = A + n * wide;
    if (!A) return 1;
    for (long p = 0; p < points; p += LANES) {
#define READ(array, row) read_lanes(array + (row) * points + p, 1, points - p)
        memset(A, 0, n * wide * sizeof(vec));
        FOR(j, n) size[j] = READ(sizes, j);
        FOR(e, entries) {
            vec value = READ(values, n + e), *row = A + rows[e] * wide;
            long term = columns[e] - n;
            if (term < 0 || right) row[columns[e]] += value;
            if (term >= 0) FOR(k, count) row[decided[k]] += value * READ(slopes, k * terms + term);
        }
        vec norm = all(0);
        FOR(i, n) {
            vec *row = A + i * wide, sum = all(1e-300);
            if (!right) row[n] = READ(values, i);
            FOR(j, n) sum += vabs(row[j] *= size[j]);
            sum = 1. / sum;
            FOR(j, wide) row[j] *= sum;
            norm = vmax(norm, vabs(row[n]));
        }
        eliminate(A, n, n, wide);
        FOR(r, wide - n) FOR(j, n)
            write_lanes(out + (r * n + j) * points + p, 1, points - p, -A[j * wide + n + r] * size[j]);
        write_lanes(norms + p, 1, points - p, norm);
    }
    free(A);
    return 0;
}
