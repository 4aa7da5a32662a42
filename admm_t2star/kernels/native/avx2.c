#ifdef __x86_64__
#include <immintrin.h>
#define NAME kernels_avx2
#define LANES 8
#define TARGET "avx2,fma"
#include "instruction_set.h"
#endif
