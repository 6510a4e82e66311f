// The build for any processor.
#define NAME _kernel
#include "module.h"
