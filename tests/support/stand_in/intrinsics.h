/* What the kernel's source needs of CUDA, on a CPU. `nvrtc.py` puts this in front of it. */

#include <cmath>
#include <cstring>

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__

static struct {
    unsigned x;
} threadIdx, blockIdx, blockDim;

static void __syncthreads();

template <class To, class From> static To reinterpreted(From x)
{
    To same_bits;
    std::memcpy(&same_bits, &x, sizeof x);
    return same_bits;
}

#define __double_as_longlong reinterpreted<long long, double>
#define __longlong_as_double reinterpreted<double, long long>
#define __float_as_uint reinterpreted<unsigned, float>
#define __uint_as_float reinterpreted<float, unsigned>
