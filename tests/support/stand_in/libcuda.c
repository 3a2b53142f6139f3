/* A library in the place of CUDA's driver, for the real cuda-bindings. It prints its calls. */

#include <stdio.h>
#include <string.h>

enum { SUCCESS = 0, INVALID_VALUE = 1, CAPABILITY_MAJOR = 75 };

static char module, function;

static int init(unsigned flags) { return flags ? INVALID_VALUE : SUCCESS; }

static int get_version(int *version)
{
    *version = 13000;
    return SUCCESS;
}

static int get_device(int *device, int ordinal)
{
    *device = ordinal;
    return SUCCESS;
}

static int get_attribute(int *value, int attribute, int device)
{
    *value = attribute == CAPABILITY_MAJOR ? 9 : 0;
    return SUCCESS;
}

static int retain_context(size_t *context, int device)
{
    *context = 100 + device;
    return SUCCESS;
}

static int push_context(size_t context)
{
    printf("push the context of device %zu\n", context - 100);
    return SUCCESS;
}

static int pop_context(size_t *context)
{
    puts("pop");
    return SUCCESS;
}

static int load_module(void **loaded, const char *image)
{
    printf("load an %.3s file\n", image + 1);
    *loaded = &module;
    return SUCCESS;
}

static int get_function(void **found, void *within, const char *name)
{
    printf("find %s\n", name);
    *found = &function;
    return within == &module ? SUCCESS : INVALID_VALUE;
}

static int launch(void *which, unsigned x, unsigned y, unsigned z, unsigned tx, unsigned ty,
                  unsigned tz, unsigned bytes, void *stream, char **arguments, void **extra)
{
    printf("launch chain on %u %u %u blocks of %u %u %u threads, %u bytes, stream %p: %s\n", x, y,
           z, tx, ty, tz, bytes, stream, arguments[0]);
    return which == &function && !extra ? SUCCESS : INVALID_VALUE;
}

static const struct {
    const char *name;
    void *address;
} FUNCTIONS[] = {
    {"cuInit", init},
    {"cuDriverGetVersion", get_version},
    {"cuDeviceGet", get_device},
    {"cuDeviceGetAttribute", get_attribute},
    {"cuDevicePrimaryCtxRetain", retain_context},
    {"cuCtxPushCurrent", push_context},
    {"cuCtxPopCurrent", pop_context},
    {"cuModuleLoadData", load_module},
    {"cuModuleGetFunction", get_function},
    {"cuLaunchKernel", launch},
};

/* cuda-bindings finds all other functions through this one. */
int cuGetProcAddress_v2(const char *name, void **address, int version, size_t flags, int *status)
{
    *address = NULL;
    for (size_t i = 0; i < sizeof FUNCTIONS / sizeof *FUNCTIONS; i++)
        if (!strcmp(name, FUNCTIONS[i].name))
            *address = FUNCTIONS[i].address;
    return SUCCESS;
}
