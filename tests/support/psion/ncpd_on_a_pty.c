/* Preloaded into ncpd, which counts on a real serial port in two ways. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <glob.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* It sends nothing until it sees DSR, and a pty has no modem lines. */
int ioctl(int fd, unsigned long request, ...)
{
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);

    if (request == TIOCMGET)
        *(int *)argument = TIOCM_DSR | TIOCM_CTS | TIOCM_CAR | TIOCM_DTR | TIOCM_RTS;
    if (request == TIOCMGET || request == TIOCMSET)
        return 0;
    int (*real)(int, unsigned long, ...) = dlsym(RTLD_NEXT, "ioctl");
    return real(fd, request, argument);
}

static int running_threads(void)
{
    int running = 0;
    glob_t threads;
    glob("/proc/self/task/*/stat", 0, NULL, &threads);
    for (size_t i = 0; i < threads.gl_pathc; i++) {
        char state;
        FILE *stat = fopen(threads.gl_pathv[i], "r");
        if (stat) {
            running += fscanf(stat, "%*d %*s %c", &state) == 1 && state == 'R';
            fclose(stat);
        }
    }
    globfree(&threads);
    return running;
}

/* It gives a SIBO's reply to the channel that sent last, but notes that channel only after sending.
 * On a busy machine the reply comes first, so hold it until the sending thread rests. */
ssize_t read(int fd, void *buffer, size_t size)
{
    for (int waited_ms = 0; waited_ms < 1000 && isatty(fd) && running_threads() > 1; waited_ms++)
        usleep(1000);
    ssize_t (*real)(int, void *, size_t) = dlsym(RTLD_NEXT, "read");
    return real(fd, buffer, size);
}
