/* The fitted expectations and their slopes, at a vector of points in one group.
   compiled_fit.py fills these structures, and says what their arrays hold. */

typedef struct {
    long degree; /* of a tensor spline, or 0 for Chebyshev terms */
    const NumPy *coefficients, *axes, *numbers, *edges, *products;
} Piece;

typedef struct {
    long dimensions, terms, room; /* a piece needs `room` vectors of scratch */
    const NumPy *floors, *centre, *matrix, *scales, *logs;
    Piece pieces[];
} Fit;

#define WHOLE(array) ((const long *)(array)->data)
enum { CHUNK = 64 };

/* Add up the listed products of factors, each times its row of coefficients. */
static APART void add_products(const Piece *piece, const vec *factors, long list, long terms, vec *sums) {
    const long width = piece->products->shape[1], stop = WHOLE(piece->edges)[list + 1];
    const long step = step_from_end(piece->coefficients, 1);
    FOR(o, terms) sums[o] = all(0);
    for (long start = WHOLE(piece->edges)[list]; start < stop; start += CHUNK) {
        const long count = stop - start < CHUNK ? stop - start : CHUNK;
        vec value[CHUNK + 1];
        const double *row[CHUNK + 1];
        FOR(t, count) {
            const long *product = WHOLE(piece->products) + (start + t) * width;
            vec v = factors[product[1]];
            for (long i = 2; i < width; i++) v *= factors[product[i]];
            value[t] = v, row[t] = piece->coefficients->data + product[0] * step;
        }
        value[count] = all(0), row[count] = row[0];
        long o = 0;
#define AT_ONCE(WIDTH) \
        for (; o + WIDTH <= terms; o += WIDTH) { \
            vec even[WIDTH], odd[WIDTH]; \
            UNROLL FOR(u, WIDTH) even[u] = sums[o + u], odd[u] = all(0); \
            for (long t = 0; t < count; t += 2) { \
                UNROLL FOR(u, WIDTH) even[u] += value[t] * row[t][o + u], odd[u] += value[t + 1] * row[t + 1][o + u]; \
            } \
            UNROLL FOR(u, WIDTH) sums[o + u] = even[u] + odd[u]; \
        }
        AT_ONCE(4)
        AT_ONCE(1)
#undef AT_ONCE
    }
}

static void chebyshev(const Fit *fit, const Piece *piece, const vec *u, const char *wanted, vec *found,
                      vec *scratch) {
    const long *first = WHOLE(piece->axes), factors = first[fit->dimensions];
    vec *value = scratch, *slope = scratch + factors;
    value[0] = all(1);
    FOR(k, fit->dimensions) {
        const double centre = piece->numbers->data[2 * k], scale = piece->numbers->data[2 * k + 1];
        const vec x = (u[k] - centre) * scale, twice = x + x;
        vec before = all(1), now = x, second_before = all(0), second = all(scale);
        value[0] += x - x;
        for (long f = first[k], degree = 1; f < first[k + 1]; f++, degree++) {
            value[f] = now, slope[f] = (double)degree * second; /* by polynomials of the second kind */
            const vec next = twice * now - before, second_next = twice * second - second_before;
            before = now, now = next, second_before = second, second = second_next;
        }
    }
    FOR(list, wanted ? fit->dimensions + 1 : 1)
        if (!list || wanted[list - 1]) add_products(piece, scratch, list, fit->terms, found + list * fit->terms);
}

INLINE void spline(const Fit *fit, const Piece *piece, const vec *u, const char *wanted, vec *found,
                   vec *scratch, const long degree) {
    const long dimensions = fit->dimensions, order = degree + 1, cell = piece->edges->shape[0];
    const double *knots = piece->numbers->data, *corner[LANES];
    vec(*basis)[2][4] = (vec(*)[2][4])scratch;
    UNROLL FOR(i, LANES) corner[i] = piece->coefficients->data;
    FOR(k, dimensions) {
        const long count = WHOLE(piece->axes)[2 * k], step = WHOLE(piece->axes)[2 * k + 1];
        const double *t[LANES];
        UNROLL FOR(i, LANES) t[i] = knots + degree;
        for (long left = count - degree; left > 1; left -= left / 2) {
            UNROLL FOR(i, LANES) t[i] += -(t[i][left / 2] <= u[k][i]) & left / 2;
        }
        UNROLL FOR(i, LANES) corner[i] += (t[i] - knots - degree) * step;
        vec near[6], b[4] = {all(1)}, slope[4];
        UNROLL FOR(r, 2 * degree) near[r] = gathered(t, r + 1 - degree);
        UNROLL FOR(level, degree) { /* de Boor's recursion */
            vec carried = all(0), earlier = all(0);
            UNROLL FOR(r, level + 1) {
                const vec right = near[degree + r], left = near[degree + r - level - 1];
                const vec share = b[r] / (right - left);
                b[r] = carried + (right - u[k]) * share, carried = (u[k] - left) * share;
                slope[r] = (double)degree * (earlier - share), earlier = share;
            }
            b[level + 1] = carried, slope[level + 1] = (double)degree * earlier;
        }
        UNROLL FOR(r, order) basis[k][0][r] = b[r], basis[k][1][r] = slope[r];
        knots += count + order;
    }
    /* Row 0 holds the cell's coefficients. Each dimension in turn shortens every row, and starts
       a row for its own slope. */
    vec *rows = scratch + 8 * dimensions;
    FOR(o, fit->terms) {
        FOR(c, cell) rows[c] = gathered(corner, WHOLE(piece->edges)[c] + o);
        for (long k = 0, n = cell / order; k < dimensions; k++, n /= order)
            for (long row = wanted ? k + 1 : 0; row >= 0; row--) {
                if (row && !wanted[row - 1]) continue;
                const vec *weight = basis[k][row > k], *from = rows + (row > k ? 0 : row * cell);
                FOR(j, n) {
                    vec sum = weight[0] * from[j * order];
                    UNROLL FOR(r, degree) sum += weight[r + 1] * from[j * order + r + 1];
                    rows[row * cell + j] = sum;
                }
            }
        FOR(row, wanted ? dimensions + 1 : 1) found[row * fit->terms + o] = rows[row * cell];
    }
}

/* Write the values, then their slopes by each unit coordinate that is `wanted`, if any is. */
static APART void inside(const Fit *fit, const Piece *piece, const vec *u, const char *wanted, vec *found,
                         vec *scratch) {
    if (piece->degree == 3) spline(fit, piece, u, wanted, found, scratch, 3);
    else if (piece->degree) spline(fit, piece, u, wanted, found, scratch, 1);
    else chebyshev(fit, piece, u, wanted, found, scratch);
}

static long fit_scratch(const Fit *fit) {
    return fit->room + 2 * (fit->dimensions + 1) * fit->terms + 4 * fit->dimensions + 1;
}

/* The same anywhere, as `extended` in extrapolation.py continues a fit. */
static APART void anywhere(const Fit *fit, long group, const vec *u, const char *wanted, vec *found,
                           vec *scratch) {
    const long dimensions = fit->dimensions, terms = fit->terms;
    vec *edge = scratch, *inner = edge + dimensions, *there = inner + dimensions, gap = all(0);
    scratch = there + (dimensions + 1) * terms;
    FOR(k, dimensions) {
        edge[k] = pick(u[k] > 1., all(1), pick(u[k] < -1., all(-1), u[k]));
        gap = vmax(gap, vabs(u[k] - edge[k]));
    }
    inside(fit, fit->pieces + group, edge, wanted, found, scratch);
    const mask outside = gap > 0., far = gap > 1.;
    if (!any(outside)) return;
    const vec steps = vmax(gap, all(1));
    FOR(k, dimensions) inner[k] = edge[k] + (edge[k] - u[k]) / steps;
    char every[dimensions];
    memset(every, 1, dimensions);
    inside(fit, fit->pieces + group, inner, wanted && any(far) ? every : wanted, there, scratch);
    FOR(o, terms) {
        const vec rise = pick(outside, found[o] - there[o], all(0));
        found[o] += steps * rise;
        if (!wanted) continue;
        vec by_steps = rise;
        if (any(far)) FOR(k, dimensions) by_steps += there[(k + 1) * terms + o] * (inner[k] - edge[k]);
        FOR(k, dimensions) if (wanted[k]) {
            vec *slope = found + (k + 1) * terms + o;
            const vec within = there[(k + 1) * terms + o];
            const vec farthest = pick(far & (vabs(u[k] - edge[k]) == gap), edge[k] * by_steps, all(0));
            *slope = pick(u[k] != edge[k], within + farthest,
                          pick(outside, *slope + steps * (*slope - within), *slope));
        }
    }
}

/* Mark the unit coordinates that the first `count` arguments move. */
static void mark_moved(const Fit *fit, long count, char *wanted) {
    FOR(k, fit->dimensions) {
        wanted[k] = 0;
        FOR(j, count) wanted[k] |= fit->matrix->data[j * fit->dimensions + k] != 0;
    }
}

/* From the arguments `x`, which are overwritten, write what is fitted. With `wanted`, write its
   slopes (count, terms) by the first arguments too. */
static APART void at_arguments(const Fit *fit, long group, vec *x, long count, const char *wanted,
                               vec *fitted, vec *slopes, vec *scratch) {
    const long dimensions = fit->dimensions, terms = fit->terms;
    const double *matrix = fit->matrix->data;
    vec *u = scratch, *found = u + dimensions;
    FOR(k, dimensions) u[k] = all(0);
    FOR(j, dimensions) {
        const double floor = fit->floors->data[j];
        vec warped = x[j];
        x[j] = all(1);
        if (floor) {
            const vec above = vmax(warped, all(floor));
            x[j] = 1. / above, warped = vlog(above) + (warped - above) * x[j];
        }
        warped -= fit->centre->data[j];
        FOR(k, dimensions) u[k] += matrix[j * dimensions + k] * warped;
    }
    anywhere(fit, group, u, wanted, found, found + (dimensions + 1) * terms);
    FOR(o, terms) fitted[o] = found[o];
    if (wanted) FOR(j, count) {
        vec *row = slopes + j * terms;
        FOR(o, terms) row[o] = all(0);
        FOR(k, dimensions) if (matrix[j * dimensions + k] != 0) {
            const vec weight = matrix[j * dimensions + k] * x[j], *slope = found + (k + 1) * terms;
            FOR(o, terms) row[o] += weight * slope[o];
        }
    }
}

/* Points taken in the order of their groups, so that a vector holds only one group. */
typedef struct { long *order, next, points, most, step; const NumPy *groups; } Queue;
typedef struct { long rows[LANES], count, group; } Lanes;

INLINE long group_of(const Queue *queue, long point) {
    const unsigned long group = WHOLE(queue->groups)[point * queue->step];
    return group < queue->most ? group : queue->most - 1; /* one fit may serve all */
}

/* `order` is NULL if memory runs out. */
static Queue queue_of(const NumPy *groups, long points, long most) {
    Queue queue = {calloc(points + most + 1, sizeof(long)), 0, points, most, step_from_end(groups, 0), groups};
    if (!queue.order) return queue;
    long *starts = queue.order + points;
    FOR(p, points) starts[group_of(&queue, p) + 1]++;
    FOR(g, most) starts[g + 1] += starts[g];
    FOR(p, points) queue.order[starts[group_of(&queue, p)]++] = p;
    return queue;
}

/* Spare lanes repeat the last point. */
static APART int take(Queue *queue, Lanes *lanes) {
    if (queue->next == queue->points) return 0;
    lanes->group = group_of(queue, queue->order[queue->next]), lanes->count = 0;
    FOR(i, LANES) {
        if (queue->next < queue->points && group_of(queue, queue->order[queue->next]) == lanes->group)
            queue->next++, lanes->count++;
        lanes->rows[i] = queue->order[queue->next - 1];
    }
    return 1;
}

/* Read the lanes' rows of (points, columns), into vectors that lie `apart`. */
static APART void read_points(const NumPy *array, const Lanes *lanes, vec *to, long apart) {
    const double *at[LANES];
    const long step = step_from_end(array, 0);
    FOR(i, LANES) at[i] = array->data + lanes->rows[i] * step_from_end(array, 1);
    FOR(j, length_from_end(array, 0)) to[j * apart] = gathered(at, j * step);
}

INLINE void write_points(double *to, const Lanes *lanes, vec x) {
    UNROLL FOR(i, LANES) to[lanes->rows[i]] = x[i];
}

/* Fill `out` (1 + count, terms, points) with what is fitted and its slopes. If `count` is negative,
   the points are in unit coordinates, and there are no slopes. Returns -1 when memory runs out. */
int fitted_at(const Fit *fit, int most, const NumPy *points, const NumPy *groups, int count, const NumPy *out) {
    const long size = points->shape[0], rows = out->shape[0] * fit->terms;
    vec *x = aligned_alloc(sizeof(vec), (fit->dimensions + rows + fit_scratch(fit)) * sizeof(vec));
    Queue queue = queue_of(groups, size, most);
    char wanted[fit->dimensions + 1];
    const int failed = !x || !queue.order;
    mark_moved(fit, count, wanted);
    for (Lanes lanes; !failed && take(&queue, &lanes);) {
        vec *found = x + fit->dimensions;
        read_points(points, &lanes, x, 1);
        if (count < 0) anywhere(fit, lanes.group, x, NULL, found, found + rows);
        else at_arguments(fit, lanes.group, x, count, wanted, found, found + fit->terms, found + rows);
        FOR(j, rows) write_points(out->data + j * size, &lanes, found[j]);
    }
    free(x), free(queue.order);
    return -failed;
}
