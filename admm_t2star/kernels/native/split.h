/* The root of g(v) = v(a + log²v + log v) = c by Newton's method, as split_roots.py has it. */
#define GROUP 4 /* vectors in step, to hide the latency of one */

static int split_roots(const void *task, int part) {
    const Roots *r = task;
    const Vector one = 1 - (Vector){0}, least = r->smallest * one;
    const float *targets = r->targets + (size_t)part * ROOTS_PER_PART;
    float *roots = r->roots + (size_t)part * ROOTS_PER_PART;
    const int count = smaller(r->count - part * ROOTS_PER_PART, ROOTS_PER_PART);
    for (int first = 0; first < count; first += GROUP * LANES) {
        const size_t bytes = sizeof(float) * smaller(count - first, GROUP * LANES);
        Vector c[GROUP] = {0}, v[GROUP];
        memcpy(c, targets + first, bytes);
        UNROLLED for (int i = 0; i < GROUP; i++) v[i] = choose(c[i] > r->switch_point, one, least);
        for (int step = 0, moving = 1; moving && step < r->limit; step++) {
            Flags unsettled = {0};
            UNROLLED for (int i = 0; i < GROUP; i++) {
                Vector u = logarithm(v[i]), slope = at_least((u + 3) * u + (r->a + 1), least);
                Vector moved = at_least((c[i] + v[i] * (2 * u + 1)) / slope, least);
                Vector change = (Vector)((Flags)(moved - v[i]) & 0x7fffffff);
                unsettled |= change > r->tolerance * moved, v[i] = moved;
            }
            moving = 0;
            for (int lane = 0; lane < LANES; lane++) moving |= unsettled[lane];
        }
        memcpy(roots + first, v, bytes);
    }
    return 0;
}
