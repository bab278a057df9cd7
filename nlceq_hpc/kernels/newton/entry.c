/* What Python calls: lay out the memory, read a group of nodes, solve it and write it back. */

typedef struct { double *data; long node, period, column; } View; /* strides count doubles */
enum { GIVEN, GUESS, BEFORE, AFTER, FORCING, SOLUTION, REPORT, WEIGHTS, DISCOUNTS };

/* Return how many of the arrays are looked at before one has the wrong shape, or 0 if none has. */
static int view(const Problem *problem, const NumPy **arrays, View *views) {
    const long T = problem->periods, n = problem->all_unknowns;
    const long shapes[][2] = {{T + problem->first, problem->all_inputs}, {T, n}, {1, n}, {1, n}, {T, n}};
    FOR(k, REPORT + 1) {
        const NumPy *a = arrays[k];
        views[k] = a ? (View){a->data, step_from_end(a, 2), step_from_end(a, 1), step_from_end(a, 0)} : (View){0};
        if (a && k <= FORCING) FOR(axis, 3) {
            const long wanted = axis == 2 ? arrays[GIVEN]->shape[0] : shapes[k][1 - axis];
            if (a->axes > 3 || (length_from_end(a, axis) != 1 && length_from_end(a, axis) != wanted)) return k + 1;
        }
    }
    return 0;
}

/* A `map` gives each row's column in each lane, all of one node. */
static APART void read_rows(vec *rows, long span, const View *v, long start, long count, long columns,
                            long T, const long *map) {
    const long step = v->period;
    FOR(i, columns) {
        const double *at = v->data + start * v->node + i * v->column, *lane[LANES];
        vec *row = rows + i * span;
        if (!map && (!v->node || count == 1)) FOR(t, T) row[t] = all(at[t * step]);
        else if (!map && v->node == 1 && count >= LANES) FOR(t, T) row[t] = load(at + t * step);
        else {
            FOR(l, LANES) lane[l] = map ? v->data + map[i * LANES + l] * v->column : at + (l < count ? l : count - 1) * v->node;
            FOR(t, T) row[t] = gathered(lane, t * step);
        }
    }
}

/* Lay the arrays out from `memory`, and return the vectors that they need. */
static APART long arrange(Work *work, const Problem *problem, char *bytes) {
    long kept = 0, scratch = 0, size = problem->border * problem->periods + problem->links, at = 0;
    vec *memory = (vec *)(bytes + -(uintptr_t)bytes % sizeof(vec));
    FOR(i, problem->shapes) {
        kept += shapes[i].kept(problem) * problem->tables[i].members;
        if (shapes[i].scratch(problem) > scratch) scratch = shapes[i].scratch(problem);
    }
#define TAKE(count) (at += (count), memory + at - (count))
    work->values = TAKE((problem->unknowns + problem->inputs) * problem->span);
    work->taken = (stored *)TAKE(problem->unknowns * problem->span);
    work->links = TAKE(problem->links);
    work->offsets = TAKE(problem->unknowns);
    work->factors = (stored *)TAKE(kept * sizeof(stored) / sizeof(vec) + 1);
    work->scratch = TAKE(scratch);
    work->schur = TAKE(size * (size + 1));
    work->whole = TAKE(size * (size + 1));
    work->changed = (mask *)TAKE(problem->unknowns + problem->inputs);
    work->shares = TAKE(size);
    work->step = TAKE(size);
    work->slots = (long *)TAKE(size + 1);
    work->forcing = TAKE(problem->unknowns * problem->periods);
    work->lane_weights = problem->unknown_map ? TAKE(problem->unknowns * problem->periods) : NULL;
    work->problem = problem, work->size = size, work->pending = 0;
    return at;
}

long workspace_bytes(const Problem *problem) {
    Work work;
    return (arrange(&work, problem, NULL) + 1) * sizeof(vec);
}

static APART void read_nodes(Work *work, const View *views, long start, long count) {
    const Problem *problem = work->problem;
    const long T = problem->periods, span = problem->span, n = problem->unknowns, *map = problem->unknown_map;
    const View weights = {(double *)work->weights, 0, 1, T};
    vec *values = ROW(work, values, 0);
    read_rows(values, span, views + GUESS, start, count, n, T, map);
    read_rows(values + n * span, span, views + GIVEN, start, count, problem->inputs, T + problem->first, problem->input_map);
    if (work->forcing) read_rows(work->forcing, T, views + FORCING, start, count, n, T, problem->equation_map);
    if (map) read_rows(work->lane_weights, T, &weights, 0, 1, n, T, problem->equation_map);
    if (problem->first) {
        read_rows(values - 1, span, views + BEFORE, start, count, n, 1, map);
        read_rows(work->offsets, 1, views + AFTER, start, count, n, 1, map);
        FOR(i, n) values[i * span + T] = work->offsets[i];
    }
}

static APART void write_rows(const vec *rows, long span, const View *v, long start, long count, long columns,
                             long T, const long *map) {
    FOR(i, columns) FOR(t, T) {
        double *at = v->data + start * v->node + t * v->period;
        if (map) FOR(l, LANES) at[map[i * LANES + l] * v->column] = rows[i * span + t][l];
        else write_lanes(at + i * v->column, v->node, count, rows[i * span + t]);
    }
}

/* The report's columns are the largest scaled residual, steps, the objective, and doubt. With
   negative `iterations`, only factor the one node at its guess, so that `memory` can serve as an anchor.
   Returns what `view` does. */
int solve(const Problem *problem, const NumPy **arrays, const Effort *effort, char *memory, char *anchor_memory) {
    View views[REPORT + 1];
    Work storage, anchor, *work = &storage;
    const int wrong = view(problem, arrays, views);
    if (wrong) return wrong;
    arrange(work, problem, memory), arrange(&anchor, problem, anchor_memory);
    work->weights = anchor.weights = arrays[WEIGHTS]->data;
    work->discounts = arrays[DISCOUNTS]->data;
    work->smoothing = anchor.smoothing = all(effort->smoothing);
    anchor.forcing = NULL;
    if (!arrays[FORCING]) work->forcing = NULL;
    for (long start = 0, count; (count = arrays[GIVEN]->shape[0] - start) > 0; start += LANES) {
        vec steps = all(0);
        read_nodes(work, views, start, count);
        if (ANCHORS && anchor_memory) start_from(&anchor, work);
        if (effort->iterations >= 0) steps = iterate(work, effort);
        else {
            evaluate(work, 1);
            memcpy(work->whole, work->schur, work->size * (work->size + 1) * sizeof(vec));
        }
        const vec report[] = {work->norms.largest, steps, work->objective, pick(work->doubt, all(1), all(0))};
        write_rows(report, 1, views + REPORT, start, count, 4, 1, NULL);
        write_rows(ROW(work, values, 0), problem->span, views + SOLUTION, start, count, problem->unknowns,
                   arrays[SOLUTION]->shape[1], problem->unknown_map);
    }
    return 0;
}
