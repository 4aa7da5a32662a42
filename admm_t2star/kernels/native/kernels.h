/* What the Python module asks of each instruction set. All numbers are float32. */
#pragma once
#include <stddef.h>

#define LARGEST_RADIX 127

/* One axis of a convolution: `size` voxels, padded with zeros to `grid`. */
typedef struct {
    int size, grid;
    const char *radices; /* their product is `grid`; ends in 0 */
    const float *roots;  /* exp(-2πik/grid), real and imaginary parts in turn */
    const float *twiddles; /* those of each pass, in the order of their use */
} Axis;

typedef struct {
    Axis y, z;
    int sets, count, terms, transfer_by_term;
    int energy; /* the result is then only its inner product with each image */
    const float *images, *factors, *transfers;
    float *result;
} Convolution;

/* Complex images, to be laid out as the factors of a convolution. */
typedef struct {
    int rows, columns;
    const float *images;
    float *strips;
} Packing;

/* Complex images (echo, coil, y, z), in which a step of 0 repeats them along that axis. */
typedef struct {
    int echo_step, coil_step;
    const float *images;
} Operand;

typedef struct {
    Axis y, z;
    const int *y_order, *z_order; /* the frequency at each place of a `scatter` */
    int coils, is_inverse;
    Operand values, before, after;
    float *result;
} Transform;

#define LONGEST_BAND 4096 /* as a block of its rows is kept on the stack */

/* A matrix, with the first column and the end of what is not zero in each row. */
typedef struct {
    int rows, columns;
    const float *values;
    const int *ends;
} Band;

typedef struct {
    Band y, z;
    int parts; /* of a voxel: 2 for complex images */
    const float *images;
    float *result;
} Separable;

/* Images are (y, z, channel). `coarser`, if given, has half the size and is added to the features. */
typedef struct {
    int rows, columns, inputs, outputs;
    float leak;
    const float *features, *coarser, *filters, *bias; /* filters: (36, inputs, outputs) */
    float *result;
} Layer;

#define LEVELS 4

/* With `images`, they are analysed into the coefficients; with `limits` too, they are added to
 * the details, which are then clipped. With `result`, the synthesis is added to it. */
typedef struct {
    int order, count, rows, columns;
    float gain;
    const float *taps, *images, *limits;
    float *details[LEVELS], *approximation; /* (y, image, z); without an approximation, it is 0 */
    float *result;
} Wavelets;

static inline int halved(int size, int order) { return (size + 1) / 2 + order - 1; }

#define ROOTS_PER_PART 16384

typedef struct {
    int count, limit;
    float a, switch_point, smallest, tolerance;
    const float *targets;
    float *roots;
} Roots;

#define COMPONENTS 4
#define VOXELS_PER_TILE 512

/* `planes` are the channels to EXPAND, or the gains to SCALE by. PROJECT has none, and no `kept`. */
typedef struct {
    enum { PROJECT, EXPAND, SCALE } step;
    int echoes, voxels;
    const float *down, *up, *phase, *images, *planes, *kept;
    float *result;
} Subspace;

#define MOST_ARRAYS 9
#define MOST_PLANES 1024 /* for n and m, as formulas keep a vector of each on the stack */

/* The part of one image that a formula works on. What n and m count is up to the formula. */
typedef struct {
    int n, m, voxels, first, size;
    const float *numbers;
    float *arrays[MOST_ARRAYS];
} Tile;

typedef struct { int fixed, by_n, by_m, by_both; } Count;

/* Arithmetic within each voxel, which torch would do in many passes over memory. */
typedef struct {
    const char *name;
    void (*apply)(const Tile *);
    Count counts[1 + MOST_ARRAYS];
} Formula;

/* A kernel does one part of a task, and returns nonzero if it ran out of memory. */
typedef int Kernel(const void *task, int part);

typedef struct {
    int lanes;
    Kernel *pack, *convolve, *transform, *separable, *layer, *wavelets, *split_roots, *subspace;
    const Formula *formulas;
} Kernels;

extern const Kernels kernels_baseline, kernels_avx2, kernels_avx512;
