/* The floating-point format. BITS is 32 or 64. */

#if BITS == 64
typedef double real;
typedef unsigned long long word;
#define MANTISSA_BITS 52
#define EXPONENT_BIAS 1023

/* A row is scaled so that its largest entry is about HEADROOM, and entries below 1 / HEADROOM are
 * dropped. Then no square underflows, and thousands of them can be summed without overflow. */
#define HEADROOM 0x1p480

/* A shorter row is scaled as if it had this length, so that its scale is a normal number. */
#define SHORTEST_ROW 0x1p-540

/* These bits, less half of the bits of x, are within 3.5% of 1 / √x. */
#define INVERSE_ROOT_SEED 0x5FE6EB50C7B537A9

#else
typedef float real;
typedef unsigned word;
#define MANTISSA_BITS 23
#define EXPONENT_BIAS 127
#define HEADROOM 0x1p56
#define SHORTEST_ROW 0x1p-68
#define INVERSE_ROOT_SEED 0x5F375A86
#endif
