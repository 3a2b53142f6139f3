/* A launch of the kernel, on a CPU. `nvrtc.py` puts this behind the kernel's source.
 *
 * Blocks run one after another. A block's threads are fibres, each of which runs alone from one
 * barrier to the next. If a barrier is missing, then in one of the two orders a thread reads what
 * another has not yet written, or has overwritten.
 */

#include <cstdlib>
#include <sanitizer/asan_interface.h>
#include <ucontext.h>

enum Order { ALONE, FORWARDS, BACKWARDS };
enum { MOST_THREADS = 128, SHARED_BYTES = 48 * 1024, STACK_BYTES = 256 * 1024 };

#ifndef THREAD_FORM
lane space[SHARED_BYTES / sizeof(lane)];
#endif

static Job job;
static ucontext_t scheduler, fibres[MOST_THREADS];
static bool has_fibres;
static unsigned ended;

static void __syncthreads()
{
    if (has_fibres)
        swapcontext(&fibres[threadIdx.x], &scheduler);
}

static void fibre()
{
    chain(job);
    ended++;
}

/* Returns whether all threads have met the same number of barriers. */
static bool run_as_fibres(Order order)
{
    static char *stacks = (char *)std::malloc(MOST_THREADS * STACK_BYTES);
    for (unsigned i = 0; i < blockDim.x; i++) {
        getcontext(&fibres[i]);
        fibres[i].uc_stack.ss_sp = stacks + i * STACK_BYTES;
        fibres[i].uc_stack.ss_size = STACK_BYTES;
        fibres[i].uc_link = &scheduler;
        makecontext(&fibres[i], fibre, 0);
    }
    for (ended = 0; ended == 0;)
        for (unsigned i = 0; i < blockDim.x; i++) {
            threadIdx.x = order == FORWARDS ? i : blockDim.x - 1 - i;
            swapcontext(&scheduler, &fibres[threadIdx.x]);
        }
    return ended == blockDim.x;
}

/* Shared memory begins as NaN. Beyond what the launch has asked for, it is out of bounds. */
static void prepare_shared_memory(unsigned bytes)
{
#ifndef THREAD_FORM
    ASAN_UNPOISON_MEMORY_REGION(space, sizeof space);
    std::memset(space, 0xFF, bytes);
    ASAN_POISON_MEMORY_REGION((char *)space + bytes, sizeof space - bytes);
#endif
}

/* With the order ALONE, a block that shares a lane has one thread, which is far quicker. */
extern "C" bool launch(unsigned blocks, unsigned threads, unsigned shared_bytes, Job **arguments,
                       Order order)
{
    job = *arguments[0];
#ifdef THREAD_FORM
    has_fibres = false;
    blockDim.x = threads;
#else
    has_fibres = order != ALONE;
    blockDim.x = has_fibres ? threads : 1;
#endif
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
        prepare_shared_memory(shared_bytes);
        if (has_fibres && !run_as_fibres(order))
            return false;
        for (threadIdx.x = 0; !has_fibres && threadIdx.x < blockDim.x; threadIdx.x++)
            chain(job);
    }
    return true;
}
