#ifdef __x86_64__
#include <immintrin.h>
#define NAME kernels_avx512
#define LANES 16
#define TARGET "avx512f,fma"
#include "instruction_set.h"
#endif
