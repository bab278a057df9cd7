/* A better start for a node that differs from a solved one, the anchor, in only a few blocks, as
   the nodes of a sparse grid do. Those blocks are solved alone, with the border held still. The
   rest then answer linearly, through the anchor's factors. Newton's method goes on from there. */

enum { BLOCKS_FOR_EACH_DISTURBED = 16, LOCAL_STEPS = 12 };
#define LOCAL_TOLERANCE 1e-4 /* the step that follows squares it */

/* One block: its shape, a table of it alone, and where its factors start. */
typedef struct { const Shape *shape; Table table; long at; } Block;

#define EACH_BLOCK(block) \
    for (long i = 0, at = 0; i < problem->shapes; i++) \
        for (long member = 0, kept = shapes[i].kept(problem); \
             member < problem->tables[i].members && \
             (block = (Block){shapes + i, shapes[i].alone(problem, problem->tables + i, member), at}, 1); \
             member++, at += kept)
#define RUN(kind, work, block, owner) \
    (block)->shape->kind(work, &(block)->table, (owner)->factors + (block)->at)

INLINE mask differs(vec a, vec b) { return ~(vabs(a - b) <= 1e-10 * (1. + vabs(b))); }

static void mark_changes(Work *work, const Work *anchor) {
    const Problem *problem = work->problem;
    FOR(i, problem->unknowns)
        work->changed[i] = differs(ROW(work, values, i)[-1], ROW(anchor, values, i)[-1]);
    for (long i = problem->unknowns; i < problem->unknowns + problem->inputs; i++) {
        mask changed = {0};
        FOR(t, problem->periods + 1) changed |= differs(ROW(work, values, i)[t], ROW(anchor, values, i)[t]);
        work->changed[i] = changed;
    }
}

INLINE mask disturbed(const Work *work, const Block *block) {
    mask found = {0};
    FOR(k, block->shape->columns) found |= work->changed[block->table.places[k]];
    return found;
}

/* Leave in `work` only this block's residuals, and its part of the border's system. */
static void factor_alone(Work *work, const Block *block) {
    FOR(k, work->size * (work->size + 1)) work->schur[k] = all(0);
    work->norms = (Norms){0};
    RUN(factor, work, block, work);
}

/* Add that part, times `sign`, to `sum`. The links were held still, so they have residuals. */
static void add_part(vec *sum, Work *work, const Block *block, mask lanes, double sign) {
    const long size = work->size, links = work->problem->links;
    vec *held = work->links;
    work->links = work->shares;
    FOR(r, links) work->links[r] = all(0);
    RUN(link, work, block, work);
    FOR(r, links) work->schur[(size - links + r) * (size + 1) + size] -= work->links[r];
    work->links = held;
    FOR(k, size * (size + 1)) sum[k] += pick(lanes, sign * work->schur[k], all(0));
}

/* Return the lanes in which Newton's method solves the block. The others are put back. */
static mask solve_alone(Work *work, const Work *anchor, const Block *block, mask lanes) {
    mask open;
    for (long step = 0;; step++) {
        factor_alone(work, block);
        open = lanes & ~(work->norms.squares <= LOCAL_TOLERANCE * LOCAL_TOLERANCE);
        if (!any(open) || step == LOCAL_STEPS) break;
        work->advance = open;
        RUN(step, work, block, work);
    }
    if (any(open)) FOR(k, block->shape->unknowns) {
        vec *y = ROW(work, values, block->table.places[k]);
        const vec *old = ROW(anchor, values, block->table.places[k]);
        FOR(t, work->problem->periods) y[t] = pick(open, old[t], y[t]);
    }
    return lanes & ~open;
}

/* The border holds prices and aggregates, which enter as powers. So a small step in them is
   better taken in logarithms, here to second order. */
static void bend_border(Work *work) {
    const Problem *problem = work->problem;
    FOR(b, problem->border) FOR(t, problem->periods) {
        vec *y = ROW(work, values, problem->border_unknowns[b]) + t;
        vec step = work->step[t * problem->border + b];
        *y += pick(work->advance & (vabs(step) < 0.05 * vabs(*y)), 0.5 * step * step / *y, all(0));
    }
}

/* `anchor` holds the factors of the guess, and the border's whole system in `whole`. */
static void start_from(Work *anchor, Work *work) {
    const Problem *problem = work->problem;
    const long size = work->size, T = problem->periods;
    Block block;
    mark_changes(work, anchor);
    mask spare = {0}; /* a true comparison is -1 */
    EACH_BLOCK(block) spare += 1 + BLOCKS_FOR_EACH_DISTURBED * disturbed(work, &block);
    mask lanes = spare >= 0;
    if (!any(lanes)) return;

    FOR(r, problem->links) work->links[r] = anchor->links[r];
    FOR(k, size) work->step[k] = all(0);
    memcpy(work->whole, anchor->whole, size * (size + 1) * sizeof(vec));
    work->pending = 0, work->retreat = (mask){0};
    mask failed = {0};
    if (problem->links) FOR(b, problem->border) {
        long unknown = problem->border_unknowns[b];
        ROW(work, values, unknown)[T] = work->offsets[unknown] + work->links[b];
    }
    EACH_BLOCK(block) {
        mask some = lanes & disturbed(work, &block);
        if (!any(some)) continue;
        failed |= some & ~solve_alone(work, anchor, &block, some);
        add_part(work->whole, work, &block, some, 1);
        factor_alone(anchor, &block);
        add_part(work->whole, anchor, &block, some, -1);
    }

    solve_border(work, work->whole);
    FOR(k, size) failed |= ~(vabs(work->step[k]) < INFINITY);
    lanes &= ~failed;
    EACH_BLOCK(block) {
        mask some = lanes & disturbed(work, &block);
        if (any(work->advance = some)) RUN(step, work, &block, work);
        if (any(work->advance = lanes & ~some)) RUN(step, work, &block, anchor);
    }
    work->advance = lanes;
    move_border(work);
    bend_border(work);
}
