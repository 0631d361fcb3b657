// Every kernel, as one module. tools/ptx.py compiles this to all.ptx, which the binary embeds.

#include "backref.cu"
#include "fingerprint.cu"
#include "mincdc.cu"
#include "rolling.cu"
#include "seqcdc.cu"
