/* What Python calls: lay out the memory, read a group of nodes, solve it and write it back. */

static void read_rows(vec *rows, long span, View v, long start, long count, long columns, long T) {
    FOR(i, columns) FOR(t, T) rows[i * span + t] =
        read_lanes(v.data + start * v.node + i * v.column + t * v.period, v.node, count);
}

/* Lay the arrays out from `memory`, and return the vectors that they need. */
static long arrange(Work *work, const Problem *problem, vec *memory) {
    long kept = 0, scratch = 0, size = problem->border * problem->periods + problem->links, at = 0;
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
    if (!problem->forcing.data) work->forcing = NULL;
    work->problem = problem, work->size = size, work->pending = 0;
    work->smoothing = all(problem->smoothing);
    return at;
}

long workspace_bytes(const Problem *problem) {
    Work work;
    return (arrange(&work, problem, NULL) + 1) * sizeof(vec);
}

static void read_nodes(Work *work, long start) {
    const Problem *problem = work->problem;
    const long T = problem->periods, span = problem->span, n = problem->unknowns, dynamic = span > T;
    const long count = problem->nodes - start;
    vec *values = ROW(work, values, 0);
    read_rows(values, span, problem->guess, start, count, n, T);
    read_rows(values + n * span, span, problem->given, start, count, problem->inputs, T + dynamic);
    if (work->forcing) read_rows(work->forcing, T, problem->forcing, start, count, n, T);
    if (dynamic) {
        read_rows(values - 1, span, problem->before, start, count, n, 1);
        read_rows(work->offsets, 1, problem->after, start, count, n, 1);
        FOR(i, n) values[i * span + T] = work->offsets[i];
    }
}

static Work work_in(const Problem *problem, char *memory) {
    Work work;
    arrange(&work, problem, (vec *)(memory + -(uintptr_t)memory % sizeof(vec)));
    return work;
}

/* Factor the problem's one node at its guess, so that `memory` can serve as an anchor.
   Returns whether the guess solves it. */
int set_anchor(const Problem *problem, char *memory) {
    Work work = work_in(problem, memory);
    read_nodes(&work, 0);
    evaluate(&work, 1);
    memcpy(work.whole, work.schur, work.size * (work.size + 1) * sizeof(vec));
    return work.norms.largest[0] <= LOCAL_TOLERANCE;
}

/* The report's columns are the largest scaled residual, steps, the objective, and doubt. */
void solve(const Problem *problem, char *memory, char *anchor_memory) {
    Work storage = work_in(problem, memory), *work = &storage;
    Work anchor = work_in(problem, anchor_memory);
    anchor.forcing = NULL;
    for (long start = 0; start < problem->nodes; start += LANES) {
        long count = problem->nodes - start;
        read_nodes(work, start);
        if (anchor_memory) start_from(&anchor, work);
        vec steps = iterate(work);
        vec report[] = {work->norms.largest, steps, work->objective, pick(work->doubt, all(1), all(0))};
        View v = problem->report;
        FOR(i, 4) write_lanes(v.data + start * v.node + i * v.column, v.node, count, report[i]);
        v = problem->solution;
        FOR(i, problem->unknowns) FOR(t, problem->kept)
            write_lanes(v.data + start * v.node + i * v.column + t * v.period, v.node, count,
                        ROW(work, values, i)[t]);
    }
}
