/* Evaluate a block series, a tile of points at a time. features.py describes the fields. */

typedef struct { int64_t parent, coordinate, degree; } Product;
typedef struct { int64_t parent, coordinate, first, count, spline; } Run;

typedef struct {
    int64_t blocks, coordinates, outputs, decided, features, runs, moments, degree, intervals;
    int64_t pooled, additive, first_coordinate, first_moment, first_additive;
    const Run *run;
    const Product *moment;
    const int64_t *starts, *terms, *first_slopes;
    const double *loadings, *moment_ranges;
} Family;

typedef struct {
    int64_t arguments, decided, rows, sources, terms, products, shared, factors, families, largest;
    const int64_t *columns, *row_starts, *row_sources, *factor_sources, *factor_starts, *extras, *logs;
    const Product *product;
    const double *floors, *centre, *spread, *row_weights, *bends, *scales;
    const Family *family;
} Features;

typedef struct { Tile *source, *rise, *shared, *value, *slope, *sum, *prefix, *weight; } Room;

INLINE vec clamped(vec x) { return pick(x > 1., all(1), pick(x < -1., all(-1), x)); }

/* Chebyshev polynomials of degrees 1 to `degree` and their slopes. Beyond [-1, 1] each is a line. */
static APART void chebyshev(const Tile *at, long degree, Tile *value, Tile *slope) {
    Tile x, beyond, t0, t1, s0, s1;
    fill(&t0, 1), fill(&s0, 0), fill(&s1, 1);
    ACROSS t1.v[u] = x.v[u] = clamped(at->v[u]), beyond.v[u] = at->v[u] - x.v[u], x.v[u] *= 2;
    FOR(k, degree) ACROSS {
        value[k].v[u] = t1.v[u] + s1.v[u] * beyond.v[u];
        slope[k].v[u] = s1.v[u];
        vec t = x.v[u] * t1.v[u] - t0.v[u], s = 2 * t1.v[u] + (x.v[u] * s1.v[u] - s0.v[u]);
        t0.v[u] = t1.v[u], t1.v[u] = t, s0.v[u] = s1.v[u], s1.v[u] = s;
    }
}

/* Cubic B-splines on even knots. Only those from span[0] to span[1] are not zero in this tile. */
static APART void splines(const Tile *at, long intervals, Tile *value, Tile *slope, long *span) {
    const double half = intervals / 2.;
    Tile x, beyond;
    vec low = all(intervals), high = all(0);
    ACROSS {
        vec inside = clamped(at->v[u]);
        beyond.v[u] = at->v[u] - inside, x.v[u] = (inside + 1) * half;
        low = pick(x.v[u] < low, x.v[u], low), high = pick(x.v[u] > high, x.v[u], high);
    }
    double least = intervals, most = 0;
    UNROLL FOR(i, LANES) least = low[i] < least ? low[i] : least, most = high[i] > most ? high[i] : most;
    span[0] = (long)least, span[1] = ((long)most < intervals ? (long)most : intervals - 1) + 4;
    for (long k = span[0]; k < span[1]; k++) ACROSS {
        vec gap = x.v[u] - (double)(k - 1), far = 2 - vabs(gap), near = far - 1;
        far = pick(far > 0., far, all(0)), near = pick(near > 0., near, all(0));
        vec rise = (2 * near * near - 0.5 * far * far) * half;
        slope[k].v[u] = rise = pick(gap < 0., -rise, rise);
        value[k].v[u] = (far * far * far - 4 * near * near * near) * (1. / 6) + rise * beyond.v[u];
    }
}

INLINE void dot(Tile *to, const double *coefficients, const Tile *shared, long count) {
    Tile a, b;
    fill(&a, coefficients[0]), fill(&b, 0); /* the first shared feature is one */
    long k = 1;
    for (; k + 1 < count; k += 2) ACROSS {
        a.v[u] += coefficients[k] * shared[k].v[u];
        b.v[u] += coefficients[k + 1] * shared[k + 1].v[u];
    }
    if (k < count) ACROSS b.v[u] += coefficients[k] * shared[k].v[u];
    if (count > 1) ACROSS a.v[u] += b.v[u];
    PUT(*to, a);
}

static void moments(const Features *f, const Family *m, const Room *r) {
    long degree = 1;
    FOR(k, m->moments) if (m->moment[k].degree > degree) degree = m->moment[k].degree;
    Tile *total = r->source + m->first_moment, *each = r->sum;
    FOR(k, m->moments) fill(total + k, 0);
    fill(each, 1);
    FOR(block, m->blocks) {
        const Tile *at = r->source + m->first_coordinate + block * m->coordinates;
        FOR(c, m->coordinates) chebyshev(at + c, degree, r->value + c * degree, r->slope);
        FOR(k, m->moments) {
            const Product p = m->moment[k];
            const Tile *factor = r->value + p.coordinate * degree + p.degree - 1;
            ACROSS total[k].v[u] += each[k + 1].v[u] = each[p.parent].v[u] * factor->v[u];
        }
        FOR(k, m->additive) PUT(r->source[m->first_additive + block * m->additive + k], each[k + 1]);
    }
    FOR(k, m->moments) ACROSS
        total[k].v[u] = (total[k].v[u] * (1. / m->blocks) - m->moment_ranges[2 * k]) * (1 / m->moment_ranges[2 * k + 1]);
}

/* `rise` gets the slope of each warped argument by its level, and of each bent row by its sum. */
static void shared_features(const Features *f, const Room *r, const double *data, long stride, long left) {
    Tile *source = r->source;
    fill(source, 1);
    FOR(a, f->arguments) {
        Tile x;
        read_tile(&x, data + f->columns[a] * stride, left);
        const double floor = f->floors[a], centre = f->centre[a], gain = 1 / f->spread[a];
        if (floor > 0) ACROSS {
            vec above = vmax(x.v[u], all(floor)), inverse = 1 / above;
            source[1 + a].v[u] = (vlog(above) + (x.v[u] - above) * inverse - centre) * gain;
            r->rise[1 + a].v[u] = inverse * gain;
        }
        else ACROSS source[1 + a].v[u] = (x.v[u] - centre) * gain, r->rise[1 + a].v[u] = all(gain);
    }
    FOR(row, f->rows) {
        Tile sum;
        fill(&sum, 0);
        for (long k = f->row_starts[row]; k < f->row_starts[row + 1]; k++)
            ACROSS sum.v[u] += f->row_weights[k] * source[f->row_sources[k]].v[u];
        const long to = 1 + f->arguments + row;
        const double *bend = f->bends + 4 * row, gain = bend[0], offset = bend[1];
        if (gain) ACROSS { /* the inverse hyperbolic sine between two ends, and a line beyond them */
            vec inside = pick(sum.v[u] < bend[2], all(bend[2]), pick(sum.v[u] > bend[3], all(bend[3]), sum.v[u]));
            vec root = vsqrt(inside * inside + 1), size = vlog(root + vabs(inside)), rise = gain / root;
            source[to].v[u] = pick(inside < 0., -size, size) * gain + offset + rise * (sum.v[u] - inside);
            r->rise[to].v[u] = rise;
        }
        else PUT(source[to], sum);
    }
    FOR(k, f->families) if (f->family[k].moments) moments(f, f->family + k, r);
    FOR(k, f->factors)
        chebyshev(source + f->factor_sources[k], f->factor_starts[k + 1] - f->factor_starts[k],
                  r->value + f->factor_starts[k], r->slope);
    fill(r->shared, 1);
    FOR(k, f->products) {
        const Product p = f->product[k];
        const Tile *factor = r->value + f->factor_starts[p.coordinate] + p.degree - 1;
        ACROSS r->shared[k + 1].v[u] = r->shared[p.parent].v[u] * factor->v[u];
    }
    for (long k = f->products + 1; k < f->shared; k++) PUT(r->shared[k], source[f->extras[k - f->products - 1]]);
}

/* Fill a block's factors, and the products of all features that are others' parents. */
INLINE void own_factors(const Family *m, const Room *r, long block, long *span) {
    const Tile *at = r->source + m->first_coordinate + block * m->coordinates;
    FOR(c, m->coordinates) chebyshev(at + c, m->degree, r->value + c * m->degree, r->slope + c * m->degree);
    const long after = m->coordinates * m->degree;
    if (m->intervals) splines(at, m->intervals, r->value + after, r->slope + after, span);
    fill(r->prefix, 1);
    for (const Run *run = m->run; run < m->run + m->runs; run++)
        if (run->coordinate) FOR(k, run->count)
            ACROSS r->prefix[run->first + k].v[u] = r->prefix[run->parent].v[u] * r->value[run->coordinate * m->degree + k].v[u];
}

/* Horner's rule on the tree of features, from the leaves. It leaves the term in sum[0], and its slopes in `by`. */
INLINE void one_term(const Family *m, const Room *r, const double *coefficients, const Tile *weight,
                     const long *span, Tile *by) {
#define WEIGHT(to, p) \
    if (weight) PUT(to, weight[p]); \
    else dot(&(to), coefficients + m->starts[p], r->shared, m->starts[(p) + 1] - m->starts[p])
    WEIGHT(r->sum[0], 0);
    for (const Run *run = m->run; run < m->run + m->runs; run++)
        if (run->coordinate) FOR(k, run->count) { WEIGHT(r->sum[run->first + k], run->first + k); }
    FOR(c, m->coordinates) fill(by + c, 0);
    for (const Run *run = m->run + m->runs - 1; run >= m->run; run--) {
        const long table = (run->spline ? m->coordinates : run->coordinate) * m->degree;
        Tile total, slope, w;
        PUT(total, r->sum[run->parent]);
        fill(&slope, 0);
        for (long k = run->spline ? span[0] : 0; k < (run->spline ? span[1] : run->count); k++) {
            if (run->coordinate) PUT(w, r->sum[run->first + k]);
            else { WEIGHT(w, run->first + k); }
            ACROSS total.v[u] += w.v[u] * r->value[table + k].v[u], slope.v[u] += w.v[u] * r->slope[table + k].v[u];
        }
        PUT(r->sum[run->parent], total);
        ACROSS by[run->coordinate].v[u] += slope.v[u] * r->prefix[run->parent].v[u];
    }
}

static Tile *make_room(const Features *f, Room *r) {
    Tile *memory = aligned_alloc(sizeof(vec), (2 * f->sources + f->shared + 5 * f->largest) * sizeof(Tile));
    Tile *own = memory + 2 * f->sources + f->shared;
    const long n = f->largest;
    *r = (Room){memory, memory + f->sources, memory + 2 * f->sources, own, own + n, own + 2 * n, own + 3 * n, own + 4 * n};
    return memory;
}

/* Rows of `out`: the terms, their slopes by what is fitted, the slopes of the decided arguments'
   warps, and the slopes of what is fitted by a block's own decided arguments. `corrections` has
   two numbers for each of those: one to add, and the least that it may then be, unless that is zero.
   With `coded`, the first rows hold what is fitted. `shifts` may add to that. */
int evaluate(const Features *f, const double *coefficients, const double *corrections, const double *data,
             long stride, const double *shifts, double *out, long out_stride, long count, long coded) {
    Room r;
    Tile *memory = make_room(f, &r);
    if (!memory) return 1;
    for (long first = 0; first < count; first += TILE) {
        const long left = count - first;
        double *to = out + first;
        shared_features(f, &r, data + first, stride, left);
        FOR(a, f->decided) write_tile(to + (2 * f->terms + a) * out_stride, left, r.rise + 1 + a);
        const double *own = coefficients;
        for (const Family *m = f->family; m < f->family + f->families; m++) {
            const long size = m->starts[m->features];
            long span[2] = {0, 0};
            Tile by[m->coordinates + 1];
            if (m->pooled) FOR(o, m->outputs) FOR(p, m->features)
                dot(r.weight + o * m->features + p, own + o * size + m->starts[p], r.shared, m->starts[p + 1] - m->starts[p]);
            FOR(block, m->blocks) {
                own_factors(m, &r, block, span);
                const long at = m->first_coordinate + block * m->coordinates;
                const int bent = m->coordinates && f->bends[4 * (at - 1 - f->arguments)];
                FOR(o, m->outputs) {
                    const long term = m->terms[block * m->outputs + o];
                    if (m->pooled) one_term(m, &r, own, r.weight + o * m->features, span, by);
                    else one_term(m, &r, own + (block * m->outputs + o) * size, 0, span, by);
                    Tile fitted;
                    PUT(fitted, r.sum[0]);
                    if (shifts) {
                        Tile shift;
                        read_tile(&shift, shifts + term * out_stride + first, left);
                        ACROSS fitted.v[u] += shift.v[u];
                    }
                    Tile level, factor;
                    PUT(level, fitted);
                    fill(&factor, f->scales[term]);
                    if (!coded && f->logs[term]) ACROSS factor.v[u] = level.v[u] = factor.v[u] * vexp(fitted.v[u]);
                    else if (!coded) ACROSS level.v[u] *= factor.v[u];
                    write_tile(to + term * out_stride, left, &level);
                    write_tile(to + (f->terms + term) * out_stride, left, &factor);
                    if (bent) ACROSS by[0].v[u] *= r.rise[at].v[u];
                    FOR(d, m->decided) {
                        const double *loading = m->loadings + (block * m->decided + d) * m->coordinates;
                        const long row = m->first_slopes[block * m->outputs + o] + d;
                        const double least = corrections[2 * row + 1];
                        Tile slope;
                        fill(&slope, corrections[2 * row]);
                        FOR(c, m->coordinates) ACROSS slope.v[u] += loading[c] * by[c].v[u];
                        ACROSS slope.v[u] = pick(slope.v[u] * least < least * least, all(least), slope.v[u]);
                        write_tile(to + (2 * f->terms + f->decided + row) * out_stride, left, &slope);
                    }
                }
            }
            own += size * m->outputs * (m->pooled ? 1 : m->blocks);
        }
    }
    free(memory);
    return 0;
}

/* Rows of `out`: the sources; or for a `design`, the shared features and then each block's own. */
int expand(const Features *f, const double *data, long stride, double *out, long count, long design) {
    Room r;
    Tile *memory = make_room(f, &r);
    if (!memory) return 1;
    for (long first = 0; first < count; first += TILE) {
        const long left = count - first;
        double *to = out + first;
        shared_features(f, &r, data + first, stride, left);
        if (!design) {
            FOR(k, f->sources) write_tile(to + k * count, left, r.source + k);
            continue;
        }
        FOR(k, f->shared) write_tile(to, left, r.shared + k), to += count;
        for (const Family *m = f->family; m < f->family + f->families; m++) FOR(block, m->blocks) {
            long span[2] = {0, 0};
            own_factors(m, &r, block, span);
            write_tile(to, left, r.prefix);
            for (const Run *run = m->run; run < m->run + m->runs; run++) FOR(k, run->count) {
                const Tile *factor = r.value + (run->spline ? m->coordinates : run->coordinate) * m->degree + k;
                Tile feature;
                fill(&feature, 0);
                if (!run->spline || (k >= span[0] && k < span[1]))
                    ACROSS feature.v[u] = r.prefix[run->parent].v[u] * factor->v[u];
                write_tile(to + (run->first + k) * count, left, &feature);
            }
            to += m->features * count;
        }
    }
    free(memory);
    return 0;
}
