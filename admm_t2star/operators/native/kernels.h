/* What the Python module asks of each instruction set. All numbers are float32. */
#pragma once
#include <stddef.h>

#define LARGEST_RADIX 127

/* One axis of a convolution: `size` voxels, padded with zeros to `grid`. */
typedef struct {
    int size, grid;
    const char *radices; /* their product is `grid`; ends in 0 */
    const float *roots;  /* exp(-2πik/grid), real and imaginary parts in turn */
} Axis;

typedef struct {
    Axis y, z;
    int sets, count, terms, transfer_by_term;
    const float *images, *factors, *transfers;
    float *result;
} Convolution;

/* A kernel does one part of a task, and returns nonzero if it ran out of memory. */
typedef int Kernel(const void *task, int part);

typedef struct {
    int lanes;
    Kernel *convolve;
} Kernels;

extern const Kernels kernels_baseline, kernels_avx2, kernels_avx512;
