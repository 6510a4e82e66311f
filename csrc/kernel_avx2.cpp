// The build for x86 processors with AVX2 and FMA. setup.py gives the flags.
#define NAME _kernel_avx2
#include "module.h"
