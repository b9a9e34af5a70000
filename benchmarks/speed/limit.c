/* The reference cell as a hand-written loop: how fast these cores can go.
 *
 * It does the work of jaxpso.pso: r1 and r2, the clamp, reflection at the walls and the personal
 * bests. Its generator is Threefry-2x32-13, or with -DMIXER jaxpso's cheaper one. Particles are
 * innermost, so every loop fills the vector lanes. */
#include <math.h>
#include <stdint.h>

enum { N = 40, D = 30 };
#define EDGE 5.12
#define ROUND(shift) a += b, b = (b << (shift) | b >> (32 - (shift))) ^ a

static inline uint32_t threefry(uint32_t k0, uint32_t k1, uint32_t a, uint32_t b) {
    uint32_t k2 = k0 ^ k1 ^ 0x1BD11BDA;
    a += k0, b += k1;
    ROUND(13), ROUND(15), ROUND(26), ROUND(6), a += k1, b += k2 + 1;
    ROUND(17), ROUND(29), ROUND(16), ROUND(24), a += k2, b += k0 + 2;
    ROUND(13), ROUND(15), ROUND(26), ROUND(6), a += k0, b += k1 + 3;
    return a + b;
}

static inline uint32_t mix(uint32_t counter, uint32_t k0, uint32_t k1) {
    uint32_t word = counter * 0x9E3779B9 + k0;
    word = (word ^ word >> 16) * 0x21F0AAAD;
    word = ((word ^ word >> 15) + k1) * 0x735A2D97;
    return word ^ word >> 15;
}

static inline double clamp(double x) { return fmin(fmax(x, -EDGE), EDGE); }

/* 10 - 10 cos(2 pi x) = 20 sin(pi x)^2, by the sine's series, since libm's cosine is scalar. */
static inline __attribute__((always_inline)) double ripple(double x) {
    double angle = M_PI * (x - rint(x)), series = 1;
#pragma GCC unroll 10
    for (int k = 20; k > 0; k -= 2) series = 1 - series * (angle * angle) * (1.0 / (k * (k + 1)));
    return 20 * angle * series * angle * series;
}

static inline __attribute__((always_inline)) double one_run(
    uint32_t run, int generations, double w, double c, const int rastrigin) {
    _Alignas(64) double x[D][N], v[D][N], p[D][N], f[N], fp[N], g[D];
    _Alignas(64) uint32_t words[D * N];
    int best = 0;
    for (int i = 0; i < N; i++) fp[i] = 1e300, f[i] = 0;
    for (int t = 0; t < generations; t++) {
#ifdef MIXER
        uint32_t k0 = threefry(run, 1, 0, t), k1 = threefry(run, 1, 1, t);
        for (uint32_t k = 0; k < D * N; k++) words[k] = mix(k, k0, k1);
#else
        for (uint32_t k = 0; k < D * N; k++) words[k] = threefry(run, 1, k, t);
#endif
        for (int d = 0; d < D; d++) {
            for (int i = 0; i < N; i++) {
                double r1 = ((int)(words[d * N + i] >> 16) + 0.5) / 65536;
                double r2 = ((int)(words[d * N + i] & 0xFFFF) + 0.5) / 65536;
                double from = x[d][i], to = EDGE * (2 * r1 - 1), step = EDGE * (2 * r2 - 1);
                if (t > 0) {
                    to = from + clamp(w * v[d][i] + c * r1 * (p[d][i] - from) + c * r2 * (g[d] - from));
                    to = 2 * clamp(to) - to;
                    step = to - from;
                }
                x[d][i] = to, v[d][i] = step;
                f[i] += to * to;
            }
            if (rastrigin)
                for (int i = 0; i < N; i++) f[i] += ripple(x[d][i]);
        }
        for (int d = 0; d < D; d++)
            for (int i = 0; i < N; i++) p[d][i] = f[i] < fp[i] ? x[d][i] : p[d][i];
        for (int i = 0; i < N; i++) fp[i] = fmin(fp[i], f[i]), f[i] = 0;
        for (int i = 0; i < N; i++) best = fp[i] < fp[best] ? i : best;
        for (int d = 0; d < D; d++) g[d] = p[d][best];
    }
    return fp[best];
}

void cell(int runs, int generations, double w, double c, int rastrigin, double *best) {
#pragma omp parallel for
    for (int run = 0; run < runs; run++)
        best[run] = rastrigin ? one_run(run, generations, w, c, 1) : one_run(run, generations, w, c, 0);
}
