/* Prints how late each of N wake-ups at 1 kHz was, in microseconds. Missed ones are skipped. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static long long now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec * 1000000000LL + t.tv_nsec;
}

int main(int argc, char **argv) {
    int count = argc > 1 ? atoi(argv[1]) : 1000;
    long long period = 1000000, due = now(), *late = calloc(count, sizeof *late);
    for (int i = 0; i < count; i++) {
        due += period;
        struct timespec t = {due / 1000000000, due % 1000000000};
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &t, NULL);
        late[i] = now() - due;
        due += late[i] / period * period;
    }
    for (int i = 0; i < count; i++) printf("%.1f\n", late[i] / 1e3);
    return 0;
}
