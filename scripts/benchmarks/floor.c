/* The compiled floor under irlrig's loop: what Linux alone takes for a tick over a Unix socket.
 *
 *     floor RATE_HZ TICKS
 *
 * Run it on one core. The parent spins to each slot, and its child answers. Nothing is checked.
 * It prints the round trip, in microseconds, of each tick that was answered within its slot. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { STATE_NUMBERS = 20, COMMAND_NUMBERS = 5, FIRST_X = 10 };

static double clock_us(void) {
    struct timespec stamp;
    clock_gettime(CLOCK_MONOTONIC, &stamp);
    return 1e6 * stamp.tv_sec + 1e-3 * stamp.tv_nsec;
}

static void answer(int link) {
    double row[STATE_NUMBERS];
    while (read(link, row, sizeof row) > 0) {
        double reply[COMMAND_NUMBERS] = {row[0], 0, 0, 0, -row[FIRST_X] - 2 * row[FIRST_X + 1]};
        if (write(link, reply, sizeof reply) < 0) break;
    }
}

static long serve(int link, double period_us, long ticks, double *trips_us) {
    double row[STATE_NUMBERS] = {-1}, reply[COMMAND_NUMBERS], origin_us = clock_us();
    long count = 0;
    for (;;) {
        double sent_us = clock_us() - origin_us;
        long slot = sent_us / period_us;
        if (slot >= ticks) return count;
        if (slot <= row[0]) continue;
        row[0] = slot;
        if (write(link, row, sizeof row) < 0 || read(link, reply, sizeof reply) <= 0) exit(1);
        double back_us = clock_us() - origin_us;
        if (back_us < (slot + 1) * period_us) trips_us[count++] = back_us - sent_us;
    }
}

int main(int count, char **words) {
    int pair[2];
    if (count != 3 || socketpair(AF_UNIX, SOCK_SEQPACKET, 0, pair) != 0) return 2;
    int is_servo = fork() == 0;
    close(pair[!is_servo]);
    if (is_servo) {
        answer(pair[1]);
        return 0;
    }
    long ticks = atol(words[2]);
    double *trips_us = calloc(ticks, sizeof(double));
    long answered = serve(pair[0], 1e6 / atof(words[1]), ticks, trips_us);
    for (long i = 0; i < answered; i++) printf("%.2f\n", trips_us[i]);
    return 0;
}
