/* Sum tensor B-splines of degree 3. Strides count doubles. */

/* `knots` holds each dimension's knots in turn: counts[k] + 4 of them. Out is (outputs, points). */
long cubic(long dimensions, const long *counts, const double *knots, const double *coefficients,
           long outputs, const double *x, long points, long point_step, long dimension_step,
           double *out) {
    enum { MOST = 256 }; /* 4 to the power of the dimensions */
    long offset[MOST], cells[4] = {3, 3, 3, 3}, terms = 1;
    double weight[MOST];
    offset[0] = 0;
    for (long k = 0, step = outputs; k < dimensions; k++, terms *= 4) {
        for (long j = 3; j >= 0; j--) FOR(c, terms) offset[j * terms + c] = offset[c] + j * step;
        step *= counts[k];
    }
    FOR(p, points) {
        const double *t = knots, *corner = coefficients;
        weight[0] = 1;
        for (long k = 0, n = 1, step = outputs; k < dimensions; k++, n *= 4) {
            double u = x[p * point_step + k * dimension_step], b[4] = {1};
            long i = cells[k];
            if (!(t[i] <= u && u < t[i + 1])) { /* successive points often share a cell */
                i = 3;
                for (long left = counts[k] - 3; left > 1; left -= left / 2)
                    i += t[i + left / 2] <= u ? left / 2 : 0;
                cells[k] = i;
            }
            for (long degree = 1; degree < 4; degree++) { /* de Boor's recursion */
                double carried = 0;
                FOR(r, degree) {
                    double right = t[i + r + 1], left = t[i + r + 1 - degree], share = b[r] / (right - left);
                    b[r] = carried + (right - u) * share, carried = (u - left) * share;
                }
                b[degree] = carried;
            }
            for (long j = 3; j >= 0; j--) FOR(c, n) weight[j * n + c] = weight[c] * b[j];
            corner += (i - 3) * step, step *= counts[k], t += counts[k] + 4;
        }
        FOR(o, outputs) {
            double sum = 0;
            FOR(c, terms) sum += weight[c] * corner[offset[c] + o];
            out[o * points + p] = sum;
        }
    }
    return 0;
}

/* Entry (i, j) of a matrix with three diagonals on each side, stored as (7, n). */
#define BAND(i, j) band[(3 + (i) - (j)) * n + (j)]

/* Factor in place, with the pivots inverted. The splines' matrix is totally positive, so it needs
   no exchange of rows. */
long factor_band(double *band, long n) {
    FOR(k, n) {
        BAND(k, k) = 1 / BAND(k, k);
        for (long i = k + 1; i < n && i < k + 4; i++) {
            BAND(i, k) *= BAND(k, k);
            for (long j = k + 1; j < n && j < k + 4; j++) BAND(i, j) -= BAND(i, k) * BAND(k, j);
        }
    }
    return 0;
}

/* Solve along the middle axis of `values` (lines, n, inner), in place. */
long solve_band(const double *band, long n, double *values, long lines, long inner) {
    for (double *x = values; x < values + lines * n * inner; x += n * inner) {
        FOR(i, n) for (long k = i < 3 ? 0 : i - 3; k < i; k++)
            if (BAND(i, k) != 0) FOR(c, inner) x[i * inner + c] -= BAND(i, k) * x[k * inner + c];
        for (long i = n - 1; i >= 0; i--) {
            for (long k = i + 3 < n ? i + 3 : n - 1; k > i; k--)
                if (BAND(i, k) != 0) FOR(c, inner) x[i * inner + c] -= BAND(i, k) * x[k * inner + c];
            FOR(c, inner) x[i * inner + c] *= BAND(i, i);
        }
    }
    return 0;
}
