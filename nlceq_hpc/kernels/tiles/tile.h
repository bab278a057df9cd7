/* A tile is a few vectors of points: enough to hide a tape's dispatch, and few enough for the cache. */

enum { WIDE = 4, TILE = WIDE * LANES };
typedef struct { vec v[WIDE]; } Tile;
#define ACROSS UNROLL FOR(u, WIDE)
/* A compiler may copy a structure in half vectors, which the next whole load then waits for. */
#define PUT(to, from) do { const Tile *copied = &(from); Tile *filled_in = &(to); ACROSS filled_in->v[u] = copied->v[u]; } while (0)

/* The last points of a short tile repeat one that is there, so that no lane holds rubbish. */
static APART void read_short(Tile *t, const double *p, long left) {
    FOR(i, TILE) t->v[i / LANES][i % LANES] = p[i < left ? i : 0];
}

INLINE void read_tile(Tile *t, const double *p, long left) {
    if (left < TILE) read_short(t, p, left);
    else ACROSS t->v[u] = load(p + u * LANES);
}

static APART void write_short(double *p, long left, const Tile *t) { memcpy(p, t, left * sizeof(double)); }

INLINE void write_tile(double *p, long left, const Tile *t) {
    if (left >= TILE) ACROSS store(p + u * LANES, t->v[u]);
    else {
        Tile kept; /* so that `t` itself can stay in registers */
        PUT(kept, *t);
        write_short(p, left, &kept);
    }
}

INLINE void fill(Tile *t, double x) { ACROSS t->v[u] = all(x); }
