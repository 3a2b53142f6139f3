/* One call of a chain: its operands, its work space, and how it lets Python interrupt it. */

#include <Python.h>
#include <stdlib.h>
#include <string.h>

/* Tests build what other platforms get: PLAIN_C is MSVC's code, and KEEP_SUBNORMALS is ARM's. */
#if defined(__GNUC__) && !defined(PLAIN_C)
#define HAS_GNU_EXTENSIONS
#endif

#ifdef HAS_GNU_EXTENSIONS
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#endif

#if defined(HAS_GNU_EXTENSIONS) && defined(__x86_64__)
#define HAS_LANES /* the SIMD form in `lanes/`, for processors that have AVX2 */
#endif

/* The operands, in the order of `operands.py`. */
enum { LQ_START, LQ_G, LQ_N, LQ_KEPT, LQ_S, LQ_K, LQ_L, LQ_E, LQ_J, LQ_B, LQ_FINAL };
enum { SOLVE_START, SOLVE_A, SOLVE_B, SOLVE_R, SOLVE_C, SOLVE_S, SOLVE_K, SOLVE_X, SOLVE_E,
       SOLVE_FINAL };

enum { MAX_AXES = 64, MAX_OPERANDS = 11 };
enum { DONE, STOPPED, NO_MEMORY };

/* As `Form` in `__init__.py`. */
enum { ONE_BY_ONE, DENSE_LANES, SPARSE_LANES };

typedef Py_ssize_t Index;

typedef struct {
    int present;
    char *data;
    Index strides[MAX_AXES], step, row, column; /* in bytes, and 0 where it broadcasts */
    Index matrix_bytes;
} Operand;

typedef struct {
    Operand operands[MAX_OPERANDS];
    Index size[128]; /* by the letters of `Spec`; '#' is the size of a number */
    Index shape[MAX_AXES], length, first, stop;
    int axes, count, reverse, before, form;
    const volatile char *cancel; /* set by another thread to stop this one */
    Index work;
    PyThreadState *thread;
    unsigned mode;
} Job;

/* Find each operand's first step in one series. An absent operand gets NULL. */
INLINE void locate(const Job *job, Index series, char **found)
{
    for (int i = 0; i < job->count; i++)
        found[i] = job->operands[i].present ? job->operands[i].data : NULL;
    for (int axis = job->axes - 1; series; axis--) {
        Index outer = axis ? series / job->shape[axis] : 0, own = series - outer * job->shape[axis];
        for (int i = 0; i < job->count; i++)
            if (found[i])
                found[i] += own * job->operands[i].strides[axis];
        series = outer;
    }
}

/* Find the operands of one right-hand side: its series' matrices, and its own row of the rest. */
INLINE void locate_side(const Job *job, Index side, char **found)
{
    static const int rows[] = {SOLVE_START, SOLVE_B, SOLVE_R, SOLVE_X, SOLVE_E, SOLVE_FINAL};
    locate(job, side / job->size['c'], found);
    for (int i = 0; i < 6; i++)
        if (found[rows[i]])
            found[rows[i]] += side % job->size['c'] * job->operands[rows[i]].row;
}

INLINE int has_rotations(const Job *job)
{
    const Operand *has = job->operands;
    return has[LQ_E].present || has[LQ_J].present || has[LQ_B].present;
}

INLINE Index time_of(const Job *job, Index step)
{
    return job->reverse ? job->length - 1 - step : step;
}

INLINE char *at_time(const Job *job, char *const *series, int operand, Index t)
{
    return series[operand] ? series[operand] + t * job->operands[operand].step : NULL;
}

INLINE int lq_varies(const Job *job)
{
    const Operand *of = job->operands;
    return of[LQ_G].step || of[LQ_N].step || of[LQ_KEPT].step;
}

/* Give a step of an LQ chain the outputs of an earlier one. They are contiguous. */
INLINE void repeat_step(const Job *job, char *const *series, Index step, Index earlier)
{
    for (int i = LQ_S; i < LQ_FINAL; i++)
        if (series[i])
            memcpy(at_time(job, series, i, time_of(job, step)),
                   at_time(job, series, i, time_of(job, earlier)), job->operands[i].matrix_bytes);
}

/* Hand out work space from one block. With no block yet, this only adds up what is needed. */
typedef struct {
    char *block;
    size_t used;
} Arena;

/* AddressSanitizer sees only the ends of the block, so it gets a forbidden zone after each part. */
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#define FORBID(from, size) ASAN_POISON_MEMORY_REGION(from, size)
enum { GUARD = 64 };
#else
#define FORBID(from, size) (void)0
enum { GUARD = 0 };
#endif

INLINE void *reserve(Arena *arena, Index rows, Index columns, size_t size)
{
    const size_t most = PY_SSIZE_T_MAX / 2;
    char *next = arena->block ? arena->block + arena->used : NULL;
    if ((double)rows * (double)columns * (double)size + (double)arena->used >= (double)most) {
        arena->used = most;
        return next;
    }
    const size_t bytes = (size_t)rows * (size_t)columns * size;
    const size_t room = (bytes + 63) / 64 * 64 + GUARD;
    arena->used += room;
    if (next)
        FORBID(next + bytes, room - bytes);
    return next;
}

/* Allocate what was added up, zeroed and aligned to a cache line. Returns what to free. */
INLINE void *allocate(Arena *arena)
{
    char *memory = arena->used < PY_SSIZE_T_MAX / 2 ? calloc(arena->used + 64, 1) : NULL;
    arena->block = memory ? memory + (-(size_t)memory & 63) : NULL;
    arena->used = 0;
    return memory;
}

/* What decays step by step ends as a subnormal number, which costs an x86 processor a hundred
 * times as long and may never round to zero. So they count as zero, as they do in XLA. */
#if (defined(__x86_64__) || defined(_M_X64)) && !defined(KEEP_SUBNORMALS)
#include <xmmintrin.h>
#define FLUSH_SUBNORMALS(saved) _mm_setcsr(((saved) = _mm_getcsr()) | 0x8040)
#define RESTORE_SUBNORMALS(saved) _mm_setcsr(saved)
#else
#define FLUSH_SUBNORMALS(saved)
#define RESTORE_SUBNORMALS(saved)
#endif

static inline void begin(Job *job)
{
    job->work = 0;
    job->thread = NULL;
    FLUSH_SUBNORMALS(job->mode);
}

static inline void end(Job *job)
{
    RESTORE_SUBNORMALS(job->mode);
    if (job->thread)
        PyEval_RestoreThread(job->thread);
}

static inline int look_up(Job *job)
{
    end(job);
    int stopped = *job->cancel || PyErr_CheckSignals();
    begin(job);
    job->thread = PyEval_SaveThread();
    return stopped;
}

/* Count the entries handled. A call keeps the GIL for its first microseconds, since getting it
 * back may take longer than that, and then looks for Ctrl-C every few milliseconds. */
INLINE int interrupted(Job *job, Index entries)
{
    job->work += entries + 16;
    return job->work > (job->thread ? 1 << 23 : 1 << 12) && look_up(job);
}
