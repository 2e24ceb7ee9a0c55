/* Steps as lines of text, for replay and udp_node.
 *
 * A line has the plant's measurements, separated by spaces or commas, and nan is allowed. It may go
 * on with the set points, then the disturbances, and then each node's mode with the manual inputs.
 * What a line leaves out stays as it was. */

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include "network.h"

#define MOST_NUMBERS \
    (NETWORK_MEASUREMENTS + NETWORK_SET_POINTS + NETWORK_DISTURBANCES + NETWORK_NODES + NETWORK_INPUTS)

static long line_number;

static void give_up(const char *reason)
{
    fprintf(stderr, "line %ld: %s\n", line_number, reason);
    exit(2);
}

/* The count of the numbers in the next line that is not blank, or 0 at the end of the file. */
static int read_numbers(FILE *file, double *numbers)
{
    char word[128];
    int count = 0, length = 0;
    for (;;) {
        const int next = getc(file);
        if (next != EOF && next != ',' && !isspace(next)) {
            if (length == (int)sizeof word - 1) give_up("a word is too long for a number");
            word[length++] = (char)next;
            continue;
        }
        if (length > 0) {
            char *end;
            word[length] = '\0';
            if (count == MOST_NUMBERS) give_up("there are too many numbers");
            numbers[count++] = strtod(word, &end);
            if (end != word + length) give_up("a word is no number");
            length = 0;
        }
        if (next == EOF || (next == '\n' && count > 0)) return count;
        if (next == '\n' && file == stdin) line_number++;
    }
}

static const double *take(graphlqr_real *values, const double *numbers, int count)
{
    for (int i = 0; i < count; i++) values[i] = (graphlqr_real)numbers[i];
    return numbers + count;
}

/* 0 at the end of the input. */
static int read_step(network *all)
{
    static double numbers[MOST_NUMBERS];
    line_number++;
    const int count = read_numbers(stdin, numbers);
    if (count == 0) return 0;
    const double *next = take(all->measurements, numbers, NETWORK_MEASUREMENTS), *end = numbers + count;
    if (next < end) next = take(all->reference, next, NETWORK_SET_POINTS);
    if (next < end) next = take(all->disturbance, next, NETWORK_DISTURBANCES);
    if (next < end) {
        for (int i = 0; i < NETWORK_NODES; i++, next++)
            all->mode[i] = *next == 0 ? GRAPHLQR_LAW : *next == 2 ? GRAPHLQR_TRACKING : GRAPHLQR_MANUAL;
        next = take(all->manual, next, NETWORK_INPUTS);
    }
    if (next != end) {
        fprintf(stderr, "line %ld has %d numbers, but there are %d measurements, %d set points and %d disturbances\n",
                line_number, count, NETWORK_MEASUREMENTS, NETWORK_SET_POINTS, NETWORK_DISTURBANCES);
        exit(2);
    }
    return 1;
}

static void print_inputs(const network *all)
{
    for (int i = 0; i < NETWORK_INPUTS; i++) printf(i ? " %.17g" : "%.17g", (double)all->inputs[i]);
}
